"""Turn shares of each site's requests into a feasible plan of whole requests."""

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem.data import Floats, Ints, Packed, Problem, Solution
from edgesteer_controller.problem.model import link_limit, score


def plan_by_shares(problem: Problem, shares: Floats) -> Solution:
    """Split each site's requests as its row of `shares` says, over the ways that are open."""
    return scored(problem, apportion(problem.packed, np.array(shares, np.float64, order="C")))


def local_plan(problem: Problem) -> Solution:
    """Forward nothing, unless a site has no capacity."""
    return plan_by_shares(problem, np.eye(problem.sites))


def scored(problem: Problem, flows: Ints) -> Solution:
    return Solution(flows, *score(problem.packed, flows))


@kernel
def apportion(problem: Packed, shares: Floats) -> Ints:
    flows = np.zeros(shares.shape, np.int64)
    carry = np.zeros(len(shares))
    for site in range(len(shares)):
        left = problem.requests[site] - _round_row(problem, site, shares[site], flows[site], carry)
        _place_rest(problem, site, left, flows[site])
    return flows


@step
def _round_row(problem: Packed, site: int, shares: Floats, row: Ints, carry: Floats) -> int:
    """Fill `row` and return its sum. `carry` is what rounding owes each server, so that no server piles it up."""
    total = 0.0
    for server in range(len(row)):
        total += shares[server] if link_limit(problem, site, server) > 0 else 0.0
    if total <= 0:
        return 0
    placed = 0
    for server in range(len(row)):
        limit = link_limit(problem, site, server)
        wanted = min(problem.requests[site] * (shares[server] / total), limit)
        row[server] = min(int(wanted), problem.requests[site] - placed)
        carry[server] += wanted - row[server]
        placed += row[server]
    for _ in range(min(problem.requests[site] - placed, len(row))):
        best = -1
        for server in range(len(row)):
            wanted = min(problem.requests[site] * (shares[server] / total), link_limit(problem, site, server))
            if row[server] < wanted and (best < 0 or carry[server] > carry[best]):
                best = server
        if best < 0:
            break
        row[best] += 1
        carry[best] -= 1
        placed += 1
    return placed


@step
def _place_rest(problem: Packed, site: int, left: int, row: Ints) -> None:
    """What is left stays at the site; if it cannot, it takes the cheapest links with room."""
    while left > 0:
        best = site
        if problem.capacity_hz[site] == 0:
            for server in range(len(row)):
                cheaper = best == site or problem.link_cost[site, server] < problem.link_cost[site, best]
                if cheaper and row[server] < link_limit(problem, site, server):
                    best = server
        moved = min(left, link_limit(problem, site, best) - row[best])
        if moved <= 0:
            return
        row[best] += moved
        left -= moved
