"""Balance the network along shortest paths, one `unit` at a time, by Dijkstra's search on the prices.

The queue is a binary heap of arcs, each with a distance as its `cost`. A node enters it twice: at its own distance,
to follow its listed arcs, and at the distance of its floor, to follow all the others.
"""

import math

import numpy as np

from edgesteer_controller.compiled import inlined, step
from edgesteer_controller.problem.data import Ints
from edgesteer_controller.solvers.exact.arcs import (
    LISTED_ARCS,
    TO_SINK,
    backward_cost,
    forward_cost,
    offer_arc,
    renew_arc,
    set_load,
)
from edgesteer_controller.solvers.exact.clock import is_past
from edgesteer_controller.solvers.exact.network import Record, Records
from edgesteer_controller.solvers.exact.terms import Grid

SEARCH = np.dtype(
    [
        ("number", "i8"),
        ("queued", "i8"),
        ("target", "i8"),  # The nearest node so far that lacks requests, and its distance.
        ("reach", "f8"),
        ("latest", "i8"),  # The last node settled; the rest follow by `earlier`.
        ("work", "i8"),  # Arcs seen since the clock was read.
    ],
    align=True,
)
_NOBODY, _UNSETTLED = -1, -2
_WORK_BETWEEN_CLOCKS = 400_000


@inlined
def _lift(nodes: Records, heap: Records, place: int, node: int, distance: float) -> None:
    """Put `node` at `place` in the heap, or as far above it as `distance` belongs."""
    entry = heap[place]
    while place > 0:
        above = heap[(place - 1) >> 1]
        if above.cost <= distance:
            break
        entry.cost, entry.head = above.cost, above.head
        nodes[above.head].place = place
        entry, place = above, (place - 1) >> 1
    entry.cost, entry.head = distance, node
    nodes[node].place = place


@inlined
def _pop(nodes: Records, heap: Records, search: Record) -> int:
    hole = heap[0]
    first: int = hole.head
    search.queued -= 1
    place = 0
    while 2 * place + 1 < search.queued:
        child = 2 * place + 1
        child += heap[child + 1].cost < heap[child].cost
        below = heap[child]
        hole.cost, hole.head = below.cost, below.head
        nodes[below.head].place = place
        hole, place = below, child
    if place < search.queued:
        last = heap[search.queued]
        _lift(nodes, heap, place, last.head, last.cost)
    return first


@inlined
def _reach(nodes: Records, heap: Records, search: Record, tail: int, head: int, link: int, distance: float) -> None:
    """Note a way to `head` that is shorter than the way to the target."""
    node = nodes[head]
    if node.excess < 0:
        search.target, search.reach, node.parent, node.via = head, distance, tail, link
        return
    if node.search != search.number:
        node.search, node.earlier, node.place = search.number, _UNSETTLED, search.queued
        search.queued += 1
    elif distance >= node.distance or node.earlier != _UNSETTLED:
        return
    node.distance, node.parent, node.via = distance, tail, link
    _lift(nodes, heap, node.place, head, distance)


@step
def _settle(nodes: Records, arcs: Records, heap: Records, search: Record, tail: int) -> None:
    node = nodes[tail]
    node.earlier, search.latest = search.latest, tail
    search.work += 4 * LISTED_ARCS
    for slot in range(tail * LISTED_ARCS, tail * LISTED_ARCS + node.listed):
        arc = arcs[slot]
        distance = node.distance + max(arc.cost + nodes[arc.head].price - node.price, 0.0)
        if distance < search.reach:
            _reach(nodes, heap, search, tail, arc.head, arc.link, distance)
    distance = node.distance + max(node.floor - node.price, 0.0)
    if distance < search.reach:
        search.queued += 1
        _lift(nodes, heap, search.queued - 1, tail, distance)


@step
def _relist(
    nodes: Records, links: Records, inbound: Ints, arcs: Records, heap: Records, search: Record, unit: int, tail: int
) -> None:
    """Follow every arc of a settled node, and list the cheapest anew."""
    sites = len(nodes) // 2
    node = nodes[tail]
    node.listed, node.floor = 0, math.inf
    first, last = (sites, 2 * sites) if tail == 2 * sites else (node.first, node.last + (tail >= sites))
    search.work += last - first
    for turn in range(first, last):
        if tail == 2 * sites:
            head, link, cost = turn, TO_SINK, -nodes[turn].last_slope
        elif turn == node.last:
            head, link, cost = 2 * sites, TO_SINK, node.next_slope
        else:
            link = turn if tail < sites else inbound[turn]
            record = links[link]
            head = record.server if tail < sites else record.site
            cost = forward_cost(record, node, unit) if tail < sites else backward_cost(record, unit)
        value = cost + nodes[head].price
        if value < node.floor:
            offer_arc(nodes, arcs, tail, head, link, cost)
        distance = node.distance + max(value - node.price, 0.0)
        if distance < search.reach:
            _reach(nodes, heap, search, tail, head, link, distance)


@step
def _send(nodes: Records, links: Records, arcs: Records, search: Record, grid: Grid) -> None:
    """Raise the settled nodes' prices until the path to the target is tight, and send one unit along it."""
    settled = search.latest
    while settled != _NOBODY:
        node = nodes[settled]
        node.price += max(search.reach - node.distance, 0.0)
        settled = node.earlier
    head = search.target
    node = nodes[head]
    node.excess += grid.unit
    while node.parent != _NOBODY:
        low, high, change = (node.parent, head, grid.unit) if node.parent < head else (head, node.parent, -grid.unit)
        sender = nodes[low]
        if node.via == TO_SINK:
            set_load(sender, grid, sender.amount + change)
            forward, backward = sender.next_slope, -sender.last_slope
        else:
            link = links[node.via]
            link.flow += change
            forward, backward = forward_cost(link, sender, grid.unit), backward_cost(link, grid.unit)
        renew_arc(nodes, arcs, low, high, node.via, forward)
        renew_arc(nodes, arcs, high, low, node.via, backward)
        head = node.parent
        node = nodes[head]
    node.excess -= grid.unit


@step
def balance(
    nodes: Records,
    links: Records,
    inbound: Ints,
    arcs: Records,
    heap: Records,
    search: Record,
    grid: Grid,
    stop_at: float,
) -> bool:
    """Take the nodes in turns until none has an excess. False if time ran out."""
    source = idle = 0
    while idle < len(nodes):
        source = source + 1 if source + 1 < len(nodes) else 0
        idle += 1
        if nodes[source].excess <= 0:
            continue
        idle = 0
        search.number += 1
        search.queued, search.latest, search.reach = 0, _NOBODY, math.inf
        _reach(nodes, heap, search, _NOBODY, source, TO_SINK, 0.0)
        while search.queued and heap[0].cost < search.reach:
            tail = _pop(nodes, heap, search)
            if nodes[tail].earlier == _UNSETTLED:
                _settle(nodes, arcs, heap, search, tail)
            else:
                _relist(nodes, links, inbound, arcs, heap, search, grid.unit, tail)
        if search.reach == math.inf:
            return False  # No way leads on, which a problem with a feasible plan rules out.
        _send(nodes, links, arcs, search, grid)
        if search.work > _WORK_BETWEEN_CLOCKS:
            search.work = 0
            if is_past(stop_at):
                return False
    return True
