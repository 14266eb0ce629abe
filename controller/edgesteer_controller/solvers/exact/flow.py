"""The cheapest plan that keeps every server open: a convex min-cost flow, solved on ever finer grids."""

import math
from dataclasses import dataclass

import numpy as np

from edgesteer_controller.compiled import kernel, step, unchecked
from edgesteer_controller.problem.data import SHARED, Floats, Ints, Packed
from edgesteer_controller.solvers.exact.arcs import ARC, LISTED_ARCS, fit_flows
from edgesteer_controller.solvers.exact.estimate import JUNCTION, WIRE, estimate_prices
from edgesteer_controller.solvers.exact.network import Records, build_network
from edgesteer_controller.solvers.exact.paths import SEARCH, balance
from edgesteer_controller.solvers.exact.proof import lower_bounds, write_out
from edgesteer_controller.solvers.exact.terms import Grid

GAP = 1e-9
"""A plan counts as optimal if the lower bound is within this share of its objective."""
NO_PRICES = np.empty(0)
_REFINEMENT = 4


@dataclass(slots=True)
class Flow:
    """If time ran out, `flows` is unbalanced and `objective` is infinite.

    Even then, `open_bound` holds for the plans that use every server, and `bound` for all plans.
    """

    flows: Ints
    prices: Floats
    objective: float
    open_bound: float
    bound: float


def solve_flow(problem: Packed, known_prices: Floats, stop_at: float) -> Flow:
    """`known_prices` are those of any problem of this size, or `NO_PRICES`.

    If they were so large that rounding spoiled the proof, start again without them.
    """
    sites = len(problem.requests)
    flows, prices = np.zeros((sites, sites), np.int64), np.empty(2 * sites + 1)
    run, estimate = (_flow_with_estimate, True) if problem.model == SHARED else (_flow_without_estimate, None)
    objective, open_bound, bound = run(problem, known_prices, stop_at, estimate, flows, prices)
    if known_prices is not NO_PRICES and open_bound < objective * (1 - GAP) < math.inf:
        return solve_flow(problem, NO_PRICES, stop_at)
    return Flow(flows, prices, objective, open_bound, bound)


@kernel
def _cheapest_flow(
    problem: Packed, known_prices: Floats, stop_at: float, estimate: bool | None, flows: Ints, prices: Floats
) -> tuple[float, float, float]:
    """Fill `flows` and `prices`, and return the rest of a `Flow`.

    With `estimate=None`, Newton's method is not even compiled.
    """
    nodes, links, inbound = build_network(problem)
    sites = len(problem.requests)
    grid = Grid(1, nodes[2 * sites].requests)
    if len(known_prices) == 0 or not _resume(nodes, links, grid, known_prices):
        used = 0
        if estimate is not None:  # noqa: SIM102 - Numba drops a branch only for a test this plain
            if problem.v * problem.cycles_per_request * problem.request_bits > 0:
                wires = np.empty(len(links), WIRE)
                used = estimate_prices(nodes, links, known_prices, np.zeros(2 * sites, JUNCTION), wires, stop_at)
        grid = _first_grid(nodes, links, grid, used)
    arcs, heap = np.empty(len(nodes) * LISTED_ARCS, ARC), np.empty(len(nodes) + 1, ARC)
    balanced = _refine(nodes, links, inbound, arcs, heap, np.empty(1, SEARCH), grid, stop_at)
    objective = write_out(nodes, links, flows, prices)
    open_bound, bound = lower_bounds(nodes, links, prices)
    return objective if balanced else math.inf, open_bound, bound


_flow_with_estimate, _flow_without_estimate = unchecked(_cheapest_flow), unchecked(_cheapest_flow)


@step
def _resume(nodes: Records, links: Records, grid: Grid, prices: Floats) -> bool:
    """Fit the flows to known prices. If over one request a site is astray, take the prices back."""
    for index in range(len(nodes)):
        nodes[index].price = prices[index]
    if fit_flows(nodes, links, grid) <= len(nodes) // 2:
        return True
    for index in range(len(nodes)):
        nodes[index].price = 0.0
    return False


@step
def _first_grid(nodes: Records, links: Records, grid: Grid, links_used: int) -> Grid:
    """Fit the flows on a grid so coarse that a few units for each site and each link in use will balance them."""
    excess = fit_flows(nodes, links, grid)
    unit = 1
    while unit * _REFINEMENT <= excess // (len(nodes) // 2 + links_used):
        unit *= _REFINEMENT
    coarse = Grid(unit, grid.total)
    if unit > 1:
        fit_flows(nodes, links, coarse)
    return coarse


@step
def _refine(
    nodes: Records,
    links: Records,
    inbound: Ints,
    arcs: Records,
    heap: Records,
    searches: Records,
    grid: Grid,
    stop_at: float,
) -> bool:
    """Balance the flows on this grid and each finer one. False if time ran out."""
    search = searches[0]
    search.number = search.work = 0
    while balance(nodes, links, inbound, arcs, heap, search, grid, stop_at):
        if grid.unit == 1:
            return True
        grid = Grid(grid.unit // _REFINEMENT, grid.total)
        fit_flows(nodes, links, grid)
    return False
