"""The objective as the heuristics see it: a convex term for each link, and a term for each server."""

from typing import NamedTuple

import numpy as np

from edgesteer_controller.compiled import kernel
from edgesteer_controller.problem.data import Floats, Ints, Packed, Problem
from edgesteer_controller.problem.model import delay_weight, link_limit, link_term


class Objective(NamedTuple):
    """A link that carries `x <= limit` requests adds `x * (linear + x * square)`. The diagonal is serving at home."""

    problem: Packed
    weight: float
    limit: Ints
    linear: Floats
    square: Floats


def terms_of(problem: Problem) -> Objective:
    shape = problem.link_cost.shape
    limit, linear, square = np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape)
    return Objective(problem.packed, _fill_links(problem.packed, limit, linear, square), limit, linear, square)


@kernel
def _fill_links(problem: Packed, limit: Ints, linear: Floats, square: Floats) -> float:
    """Two points fix each link's term, since no model's is more than quadratic."""
    weight = delay_weight(problem)
    for site in range(len(limit)):
        for server in range(len(limit)):
            limit[site, server] = link_limit(problem, site, server)
            if limit[site, server]:
                one = link_term(problem, weight, site, server, 1)
                two = link_term(problem, weight, site, server, 2)
                square[site, server] = max(two / 2 - one, 0.0)
                linear[site, server] = one - square[site, server]
    return weight


def energy_at_one(terms: Objective) -> Floats:
    """Each server's energy term in the objective with one request. With `n` it is this divided by `n`."""
    problem = terms.problem
    return problem.backlog * problem.energy_factor * problem.cycles_per_request * problem.capacity_hz**2
