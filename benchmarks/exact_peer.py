"""A `shared` problem with no energy term, as a min-cost flow for OR-Tools."""

import time

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

LARGEST_COST = 10**8  # OR-Tools takes whole costs. With this many steps its optimum is ours to 1e-6.


def solve_with_ortools(problem):
    """The flows, and the CPU seconds of `solve` alone.

    A convex term is one unit arc for each request. A server gets only those arcs that are no dearer than the dearest
    request when nothing is forwarded, since no optimum uses the rest.
    """
    sites, requests = problem.sites, problem.requests
    weight = problem.v / requests.sum()
    server_square = weight * problem.cycles_per_request / problem.capacity_hz
    dearest = (server_square * (2 * requests - 1)).max()
    server, nth = _unit_arcs(np.minimum(np.ceil((dearest / server_square + 1) / 2), requests.sum()).astype(int))
    server_costs = server_square[server] * (2 * nth + 1)

    tails, heads = np.nonzero(problem.bandwidth_bps)
    link, nth = _unit_arcs(requests[tails])
    tails, heads = tails[link], heads[link]
    link_costs = weight * (problem.request_bits / problem.bandwidth_bps[tails, heads] * (2 * nth + 1))
    link_costs += weight * problem.rtt_s[tails, heads] + problem.backlog * problem.link_cost[tails, heads]

    scale = LARGEST_COST / max(server_costs.max(), link_costs.max())
    network, own = SimpleMinCostFlow(), np.arange(sites)
    add = network.add_arcs_with_capacity_and_unit_cost
    link_arcs = add(tails, sites + heads, np.ones_like(tails), np.rint(scale * link_costs).astype(int))
    own_arcs = add(own, sites + own, requests, np.zeros_like(own))
    add(
        sites + server, np.full_like(server, 2 * sites), np.ones_like(server), np.rint(scale * server_costs).astype(int)
    )
    network.set_nodes_supplies(np.append(own, 2 * sites), np.append(requests, -requests.sum()))

    started = time.process_time()
    status = network.solve()
    seconds = time.process_time() - started
    if status != network.OPTIMAL:
        raise RuntimeError(f"OR-Tools ended with {status}")
    flows = np.diag(network.flows(own_arcs))
    np.add.at(flows, (tails, heads), network.flows(link_arcs))
    return flows, seconds


def _unit_arcs(counts):
    """For `counts[k]` arcs of each term `k`: every arc's term, and its place among that term's arcs."""
    term = np.repeat(np.arange(len(counts)), counts)
    return term, np.arange(len(term)) - (np.cumsum(counts) - counts)[term]
