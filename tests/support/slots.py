"""Slot problems, and their optima by means that share nothing with the solvers."""

import itertools
import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from edgesteer_controller.api import Problem, evaluate

TWO_SITES = {
    "model": "shared",
    "requests": [30, 10],
    "capacity_hz": [100, 100],
    "bandwidth_bps": [[0, 1000], [1000, 0]],
    "link_cost": [[0, 2], [3, 0]],
    "cycles_per_request": 1,
    "request_bits": 5,
}


def two_sites(**changes):
    return Problem(**{**TWO_SITES, **changes})


def random_problem(seed, model, sites, most_requests, energy=False):
    """Has idle sites, missing servers, barred and narrow links, ties, and zeros in every factor. Always feasible."""
    rng = np.random.default_rng(seed)
    tied = rng.random() < 0.3

    def draw(shape, zeros=0.0):
        values = rng.integers(1, 3, shape) / 2 if tied else rng.uniform(0.1, 1.5, shape)
        return values * (rng.random(shape) >= zeros)

    def factor(zeros, decades=1.0):
        return float(draw((), zeros)) * (1 if tied else 10 ** rng.uniform(-decades, decades))

    links = (sites, sites)
    requests = rng.integers(1, most_requests, sites, endpoint=True) * (rng.random(sites) > 0.2)
    capacity_hz = draw(sites, 0.2) * most_requests
    capacity_hz[0] = most_requests
    bandwidth_bps = draw(links, rng.choice([0, 0.3, 0.8])) * most_requests * factor(0)
    bandwidth_bps[capacity_hz == 0, 0] = most_requests
    return Problem(
        model,
        requests,
        capacity_hz,
        bandwidth_bps,
        link_cost=draw(links, 0.1),
        cycles_per_request=factor(0.05, 0.3),
        request_bits=min(factor(0.1), 1),
        energy_factor=energy * factor(0, 1.5),
        v=factor(0.1) * sites * most_requests,
        backlog=factor(0 if energy else 0.3) / 5,
        rtt_s=draw(links) * factor(0.5) / 5,
        workers=rng.integers(1, 6, sites),
    )


def link_limits(problem):
    limits = np.where(problem.bandwidth_bps > 0, problem.requests[:, None], 0)
    if problem.model == "queue" and problem.request_bits:
        carried = np.floor(problem.bandwidth_bps * problem.slot_s / problem.request_bits + 1e-9)
        limits = np.minimum(limits, carried).astype(int)
    np.fill_diagonal(limits, problem.requests)
    return limits * (problem.capacity_hz > 0)


def brute_force_optimum(problem):
    rows = [
        [row for row in itertools.product(*(range(limit + 1) for limit in limits)) if sum(row) == requests]
        for limits, requests in zip(link_limits(problem), problem.requests, strict=True)
    ]
    return min(evaluate(problem, flows).objective for flows in itertools.product(*rows))


def milp_optimum(problem):
    """HiGHS picks one flow for each link and one load for each server, each priced by `evaluate` on its own."""
    sites, total = problem.sites, int(problem.requests.sum())
    weight = problem.v / max(total, 1)

    def term(site, server, amount):
        flows = np.zeros((sites, sites), int)
        flows[site, server] = amount
        score = evaluate(problem, flows)
        return weight * score.delay_s * total + problem.backlog * score.cost

    costs, columns = [], []

    def add(cost, *entries):
        costs.append(cost)
        columns.append(np.zeros(3 * sites + sites**2))
        for row, value in entries:
            columns[-1][row] = value

    for (site, server), limit in np.ndenumerate(link_limits(problem)):
        for flow in range(1, limit + 1):
            cost = term(site, server, flow) - term(server, server, flow)
            add(cost, (site, flow), (sites + server, flow), (3 * sites + site * sites + server, 1))
    for server, load in itertools.product(np.flatnonzero(problem.capacity_hz), range(total + 1)):
        add(term(server, server, load), (sites + server, -load), (2 * sites + server, 1))
    least = np.concatenate([problem.requests, np.zeros(2 * sites + sites**2)])
    most = np.concatenate([problem.requests, np.zeros(sites), np.ones(sites + sites**2)])
    rules = LinearConstraint(np.transpose(columns), least, most)
    result = milp(costs, constraints=rules, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 1e-9})
    assert result.success, result.message
    return math.fsum(np.rint(result.x) * costs)
