"""The ways in which a flow can change by one `unit`, and flows that suit given prices.

The invariant, which makes a balanced flow optimal: no arc has `cost + price[head] < price[tail]`.

A node lists only its cheapest arcs, and keeps a `floor` under `cost + price[head]` of the others. On one grid prices
only rise, so a floor stays true, and most searches never look at the other arcs.
"""

import math

import numpy as np

from edgesteer_controller.compiled import step
from edgesteer_controller.solvers.exact.network import Record, Records
from edgesteer_controller.solvers.exact.terms import NOISE, Grid, best_flow, best_load, server_slope

LISTED_ARCS = 12
ARC = np.dtype([("cost", "f8"), ("head", "i8"), ("link", "i8")], align=True)
TO_SINK = -1
"""Stands for the link in an arc between a server and the sink."""


@step
def _grid_limit(link: Record, site: Record, unit: int) -> int:
    """The link's limit, rounded up so that every grid has a feasible plan."""
    limit: int = site.amount if link.limit >= site.amount else (link.limit + unit - 1) & -unit
    return limit


@step
def forward_cost(link: Record, site: Record, unit: int) -> float:
    """What each of another `unit` requests costs on the link: infinity if there is no room."""
    cost: float = link.linear + link.square * (2 * link.flow + unit)
    return cost if link.flow < _grid_limit(link, site, unit) else math.inf


@step
def backward_cost(link: Record, unit: int) -> float:
    cost: float = -link.linear - link.square * (2 * link.flow - unit)
    return cost if link.flow > 0 else math.inf


@step
def offer_arc(nodes: Records, arcs: Records, tail: int, head: int, link: int, cost: float) -> None:
    """List an arc that lies under the floor. If the list is full, its dearest arc becomes the floor."""
    node = nodes[tail]
    slot = node.listed
    if slot < LISTED_ARCS:
        node.listed += 1
    else:
        dearest = cost + nodes[head].price
        for other in range(LISTED_ARCS):
            arc = arcs[tail * LISTED_ARCS + other]
            value = arc.cost + nodes[arc.head].price
            if value > dearest:
                slot, dearest = other, value
        if dearest < node.floor:
            node.floor = dearest
    if slot < LISTED_ARCS:
        arc = arcs[tail * LISTED_ARCS + slot]
        arc.cost, arc.head, arc.link = cost, head, link


@step
def renew_arc(nodes: Records, arcs: Records, tail: int, head: int, link: int, cost: float) -> None:
    node = nodes[tail]
    start = tail * LISTED_ARCS
    for slot in range(start, start + node.listed):
        arc = arcs[slot]
        if arc.head == head:
            node.listed -= 1
            last = arcs[start + node.listed]
            arc.cost, arc.head, arc.link = last.cost, last.head, last.link
            break
    if cost + nodes[head].price < node.floor:
        offer_arc(nodes, arcs, tail, head, link, cost)


@step
def set_load(server: Record, grid: Grid, load: int) -> None:
    server.amount = load
    has_room = server.workers > 0 and load + grid.unit <= grid.total
    server.next_slope = server_slope(server, grid.unit, load) if has_room else math.inf
    server.last_slope = server_slope(server, grid.unit, load - grid.unit) if load else -math.inf


@step
def fit_flows(nodes: Records, links: Records, grid: Grid) -> int:
    """Begin a grid: set each load and flow as the prices call for, and return the excess that this leaves.

    Where the prices leave a choice a link keeps its flow, and a site's own server takes the rest.
    """
    sites = len(nodes) // 2
    sink = nodes[2 * sites]
    sink.excess = 0
    for index in range(sites):
        site, server = nodes[index], nodes[sites + index]
        noise = NOISE * (abs(server.price) + abs(sink.price))
        set_load(server, grid, best_load(server, grid, server.price - sink.price, noise) if server.workers else 0)
        server.excess = -server.amount
        site.amount = site.excess = site.requests & -grid.unit
        sink.excess += server.amount - site.amount
    for index in range(len(links)):
        link = links[index]
        site, server = nodes[link.site], nodes[link.server]
        flow = (max(site.excess, 0) if link.server == sites + link.site else link.flow) & -grid.unit
        margin = site.price - server.price - link.linear
        if flow > 0 or margin > 0:
            noise = NOISE * (abs(site.price) + abs(server.price))
            flow = best_flow(link.square, margin, noise, grid.unit, _grid_limit(link, site, grid.unit), flow)
            site.excess -= flow
            server.excess += flow
        link.flow = flow
    excess = 0
    for index in range(len(nodes)):
        node = nodes[index]
        node.listed, node.floor = 0, -math.inf
        excess += max(node.excess, 0) if excess < 2**62 else 0
    return excess
