"""A problem with no energy term, as a min-cost flow for OR-Tools.

OR-Tools takes only linear costs, so each convex term becomes parallel arcs: its chords between some breakpoints.
The benchmark tries several ways to place them, and credits OR-Tools with the quickest for each problem. Only its
`solve` calls are timed, so building the arcs and evaluating the model are free.
"""

import time
from functools import partial

import numba
import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from edgesteer_controller.api import check_plan, evaluate
from edgesteer_controller.problem.model import delay_weight, link_limit, link_term, server_term

SINK = -1
# OR-Tools takes whole costs, and is quicker with small ones. A usual request costs this much, the second if rounding
# to the first misses the optimum.
COST_STEPS = (10**3, 10**5)


class ChordNetwork:
    """Every open link, each site's way to its own server, and every server (whose head is `SINK`)."""

    def __init__(self, problem, cost_steps):
        self.problem = problem
        sites = np.arange(problem.sites)
        tails, heads = np.nonzero((problem.bandwidth_bps > 0) | (sites[:, None] == sites))
        self.tails, self.heads = np.append(tails, sites), np.append(heads, np.full_like(sites, SINK))
        self.all = np.arange(len(self.tails))
        self.is_server = self.heads == SINK
        self.is_linear = (self.tails == self.heads) | (~self.is_server & (problem.model != "shared"))
        servers = self.all[self.is_server]
        unsteered = self.slopes(servers, np.maximum(problem.requests - 1, 0), np.maximum(problem.requests, 1))
        # No optimum has a request that is dearer than the dearest one when nothing is forwarded.
        self.limits = _limits(problem.packed, self.tails, self.heads, unsteered.max())
        self.scale = cost_steps / np.median(self.slopes(servers, np.zeros_like(sites), problem.requests // 2 + 1))

    def values(self, terms, loads):
        return _values(self.problem.packed, self.tails[terms], self.heads[terms], loads)

    def slopes(self, terms, starts, ends):
        return (self.values(terms, ends) - self.values(terms, starts)) / (ends - starts)

    def solve(self, terms, starts, ends):
        """With an arc for each chord: every term's load, and the CPU seconds of OR-Tools' solve."""
        sites, requests = self.problem.sites, self.problem.requests
        costs = np.rint(self.scale * self.slopes(terms, starts, ends)).astype(np.int64)
        first = np.flatnonzero(np.append(True, (np.diff(terms) != 0) | (np.diff(costs) != 0)))  # merge equal chords
        terms, costs, sizes = terms[first], costs[first], np.add.reduceat(ends - starts, first)
        tails = self.tails[terms] + sites * self.is_server[terms]
        heads = sites + np.where(self.is_server[terms], sites, self.heads[terms])
        network = SimpleMinCostFlow()
        arcs = network.add_arcs_with_capacity_and_unit_cost(tails, heads, sizes, costs)
        network.set_nodes_supplies(np.append(np.arange(sites), 2 * sites), np.append(requests, -requests.sum()))
        started = time.process_time()
        status = network.solve()
        seconds = time.process_time() - started
        if status != network.OPTIMAL:
            raise RuntimeError(f"OR-Tools ended with {status}")
        return np.bincount(terms, network.flows(arcs), len(self.all)).astype(np.int64), seconds

    def flows(self, loads):
        flows, links = np.zeros((self.problem.sites,) * 2, np.int64), ~self.is_server
        flows[self.tails[links], self.heads[links]] = loads[links]
        return flows


def quickest_way(problem, optimum):
    """A function that solves `problem` to `optimum`, within 1e-6, and returns its flows and seconds."""
    ways = [partial(by_refinement, reach=reach) for reach in (8, 16, 32)]
    if problem.sites <= 30:  # In larger fleets it never wins, and takes up to 20 times as long.
        ways.append(in_one_call)
    for cost_steps in COST_STEPS:
        network = ChordNetwork(problem, cost_steps)
        results = {way: way(network) for way in ways}
        if exact := [way for way in ways if _reaches(problem, results[way][0], optimum)]:
            return partial(min(exact, key=lambda way: results[way][1]), network)
    raise RuntimeError(f"OR-Tools does not find the optimum {optimum}")


def _reaches(problem, flows, optimum):
    check_plan(problem, flows)
    objective = evaluate(problem, flows).objective
    if objective < optimum * (1 - 1e-8):
        raise RuntimeError(f"OR-Tools found {objective}, which is better than the optimum {optimum}")
    return objective <= optimum * (1 + 1e-6)


def in_one_call(network):
    """An arc for each request on a convex term, and one for a linear term. Returns the flows and the seconds."""
    counts = np.where(network.is_linear, np.minimum(network.limits, 1), network.limits)
    terms = np.repeat(network.all, counts)
    starts = np.arange(len(terms)) - (np.cumsum(counts) - counts)[terms]
    loads, seconds = network.solve(terms, starts, np.where(network.is_linear[terms], network.limits[terms], starts + 1))
    return network.flows(loads), seconds


def by_refinement(network, reach):
    """A few long chords, then ever shorter ones around the last answer, `reach` on each side of it.

    An answer is optimal once its neighbours on both sides were breakpoints, or once they lead to nothing better.
    """
    loads = np.where(network.is_server, network.problem.requests[network.tails], 0)
    steps, best, total_s = network.limits, np.inf, 0.0
    while True:
        steps = np.maximum(-(-steps // reach), 1)
        points = loads[:, None] + steps[:, None] * np.arange(-reach, reach + 1) * ~network.is_linear[:, None]
        points = np.column_stack([0 * loads, np.clip(points, 0, network.limits[:, None]), network.limits])
        terms, chords = np.nonzero(np.diff(points))
        before, (loads, seconds) = loads, network.solve(terms, points[terms, chords], points[terms, chords + 1])
        total_s += seconds
        objective = network.values(network.all, loads).sum()
        is_settled = (steps == 1) & (abs(loads - before) < reach)
        if (is_settled | network.is_linear).all() or (objective >= best and steps[~network.is_linear].max() == 1):
            return network.flows(loads), total_s
        best = objective


@numba.njit
def _value(problem, weight, tail, head, load):
    return server_term(problem, weight, tail, load) if head == SINK else link_term(problem, weight, tail, head, load)


@numba.njit
def _values(problem, tails, heads, loads):
    weight = delay_weight(problem)
    return np.array([_value(problem, weight, tails[k], heads[k], loads[k]) for k in range(len(loads))])


@numba.njit
def _limits(problem, tails, heads, dearest):
    """For each term, the most requests that it takes with none dearer than `dearest`, by bisection."""
    weight, total, limits = delay_weight(problem), problem.requests.sum(), np.zeros_like(tails)
    for k, (tail, head) in enumerate(zip(tails, heads)):  # noqa: B905 - Numba's zip has no `strict`
        low, high = 0, total if head == SINK else link_limit(problem, tail, head)
        while low < high:
            load = (low + high + 1) // 2
            slope = _value(problem, weight, tail, head, load) - _value(problem, weight, tail, head, load - 1)
            low, high = (load, high) if slope <= dearest * (1 + 1e-9) else (low, load - 1)
        limits[k] = low
    return limits
