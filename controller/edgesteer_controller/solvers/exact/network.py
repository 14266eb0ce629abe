"""A problem as a network: nodes `0..n-1` are the sites, `n..2n-1` their servers, and `2n` is the sink.

Only links that can carry a request are kept, site by site, with a site's link to its own server last.
A site's links are `links[first:last]`; the numbers of a server's are `inbound[first:last]`.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from edgesteer_controller.compiled import inlined, kernel, step
from edgesteer_controller.problem.data import QUEUE, SHARED, Ints, Packed
from edgesteer_controller.problem.model import link_limit

Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]

# A link's term is linear * flow + square * flow ** 2. Its ends are nodes.
LINK = np.dtype(
    [("site", "i4"), ("server", "i4"), ("linear", "f8"), ("square", "f8"), ("limit", "i8"), ("flow", "i8")], align=True
)
NODE = np.dtype(
    [
        ("price", "f8"),  # What one more request here costs on its way to the sink.
        ("excess", "i8"),
        # Where the node stands in the search whose number is `search`: see `paths`.
        ("distance", "f8"),
        *((name, "i8") for name in ("search", "place", "earlier", "parent", "via")),
        # Its short list of arcs: see `arcs`.
        ("floor", "f8"),
        ("listed", "i8"),
        ("first", "i8"),
        ("last", "i8"),
        ("requests", "i8"),
        ("amount", "i8"),  # A site's requests on the present grid, or a server's load.
        # A server's term: linear * n + square * n ** 2 + energy / n + queue_weight * queue_length(utilisation * n).
        *((name, "f8") for name in ("linear", "square", "energy", "queue_weight", "utilisation")),
        ("workers", "i8"),  # 0 where there is no server.
        ("next_slope", "f8"),
        ("last_slope", "f8"),
        ("value", "f8"),  # See `proof`.
    ],
    align=True,
)


@kernel
def build_network(problem: Packed) -> tuple[Records, Records, Ints]:
    """The nodes, the links and `inbound`, with no flow and no prices. The sink's `requests` are all requests."""
    sites = len(problem.requests)
    nodes = np.zeros(2 * sites + 1, NODE)
    links = np.empty(sites * sites, LINK)  # Memory that is never written costs nothing.
    total = 0
    for site in range(sites):
        total += problem.requests[site]
    nodes[2 * sites].requests = total
    weight = problem.v / total if total else 0.0
    count = 0
    for site in range(sites):
        node = nodes[site]
        node.requests = problem.requests[site]
        if problem.capacity_hz[site] > 0:
            _describe_server(problem, weight, site, nodes[sites + site])
        node.first = count
        for turn in range(site + 1, site + 1 + sites):
            server = turn if turn < sites else turn - sites
            limit = link_limit(problem, site, server)
            if limit > 0:
                _describe_link(problem, weight, site, server, limit, links[count])
                nodes[sites + server].last += 1
                count += 1
        node.last = count
    inbound = np.empty(count, np.int64)
    _index_links(nodes, links, count, inbound)
    return nodes, links[:count], inbound


@step
def _describe_server(problem: Packed, weight: float, site: int, server: Record) -> None:
    capacity_hz = problem.capacity_hz[site]
    busy_s = problem.cycles_per_request / capacity_hz
    server.energy = problem.backlog * problem.energy_factor * capacity_hz * capacity_hz * problem.cycles_per_request
    server.workers = 1
    if problem.model == QUEUE:
        server.workers = max(problem.workers[site], 1)
        server.queue_weight = weight * problem.slot_s
        server.utilisation = busy_s / problem.slot_s
    if problem.model == SHARED:
        server.square = weight * busy_s
    else:
        server.linear = weight * busy_s * server.workers


@inlined
def _describe_link(problem: Packed, weight: float, site: int, server: int, limit: int, link: Record) -> None:
    transfer = 0.0 if site == server else weight * problem.request_bits / problem.bandwidth_bps[site, server]
    linear = weight * problem.rtt_s[site, server] + problem.backlog * problem.link_cost[site, server]
    link.linear = linear if problem.model == SHARED else linear + transfer
    link.square = transfer if problem.model == SHARED else 0.0
    link.site = site
    link.server = len(problem.requests) + server
    link.limit = limit
    link.flow = 0


@step
def _index_links(nodes: Records, links: Records, count: int, inbound: Ints) -> None:
    """Fill `inbound`. Each server comes with the number of its links in `last`."""
    start = 0
    for index in range(len(nodes) // 2, len(nodes)):
        server = nodes[index]
        if server.last == 0:  # No request can reach it, so it stays empty.
            server.workers, server.energy = 0, 0.0
        server.first = start
        start += server.last
        server.last = server.first
    for index in range(count):
        server = nodes[links[index].server]
        inbound[server.last] = index
        server.last += 1
