"""A lower bound for the choice of which servers stay empty.

Pay each site's price for every request served, in place of the rule that all must be. The servers are then
independent: each is worth opening if the least of its cost less its pay, its *value*, is negative. For any prices,
`prices @ requests` plus the values of the servers that open is a lower bound, as in facility location.
"""

import math

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem import Floats, Ints
from edgesteer_controller.solvers.exact.network import Record, Records
from edgesteer_controller.solvers.exact.terms import Grid, best_flow, best_load, open_term, server_slope

CLOSED, FREE, OPEN = range(3)
_BID = np.dtype([("site", "i8"), ("gain", "f8"), ("square", "f8"), ("limit", "i8")], align=True)
_BISECTIONS = 46


@kernel
def raise_site_prices(nodes: Records, links: Records, flows: Ints, prices: Floats) -> Floats:
    """The sites' prices, each raised toward the cost of its next best way, which makes its own server worth more."""
    sites = len(flows)
    raised = np.empty(sites, np.float64)
    for site in range(sites):
        node = nodes[site]
        most = prices[site] + 3 * nodes[sites + site].energy / max(node.requests, 1)
        for index in range(node.first, node.last):
            link = links[index]
            flow = flows[site, link.server - sites]
            if flow < link.limit:
                most = min(most, link.linear + link.square * (2 * flow + 1) + prices[link.server])
        raised[site] = max(most, prices[site])
    return raised


@kernel
def server_values(
    nodes: Records, links: Records, touching: Ints, prices: Floats, states: Ints
) -> tuple[Floats, Floats]:
    """Each server's value, and how many of each site's requests the servers that open leave unserved."""
    sites = len(prices)
    grid = Grid(1, nodes[2 * sites].requests)
    values, unserved = np.empty(sites, np.float64), np.empty(sites, np.float64)
    bids = np.empty(sites, _BID)
    for site in range(sites):
        values[site], unserved[site] = math.inf, nodes[site].requests
    for index in range(sites):
        if states[index] == CLOSED:
            continue
        server = nodes[sites + index]
        count = server.last - server.first
        for turn in range(count):
            link, bid = links[touching[server.first + turn]], bids[turn]
            bid.site, bid.gain, bid.square, bid.limit = (
                link.site,
                prices[link.site] - link.linear,
                link.square,
                link.limit,
            )
        low, high, count = _clearing_price(server, bids, count)
        server.amount = _inflow(bids, count, high)
        load = best_load(server, grid, high, 0.0)
        values[index] = open_term(server, load) - high * load + _link_value(bids, count, high)
        if states[index] == OPEN or values[index] < 0:
            _serve(bids, count, low, high, load, unserved)
    return values, unserved


@step
def _bid_flow(bid: Record, price: float) -> int:
    return best_flow(bid.square, bid.gain - price, 0.0, 1, bid.limit, 0)


@step
def _inflow(bids: Records, count: int, price: float) -> int:
    total = 0
    for turn in range(count):
        total += _bid_flow(bids[turn], price)
    return total


@step
def _clearing_price(server: Record, bids: Records, count: int) -> tuple[float, float, int]:
    """Narrow down the price at which the inflow is what the server wants, and drop the bids that lie under it."""
    low = high = server_slope(server, 1, 0)
    for turn in range(count):
        high = max(high, bids[turn].gain)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inflow = _inflow(bids, count, middle)
        if inflow == 0 or server_slope(server, 1, inflow - 1) <= middle:
            high = middle
            if server_slope(server, 1, inflow) >= middle:
                return middle, middle, count
            continue
        low, kept = middle, 0
        for turn in range(count):
            if bids[turn].gain > low:
                bids[kept] = bids[turn]
                kept += 1
        count = kept
    return low, high, count


@step
def _link_value(bids: Records, count: int, price: float) -> float:
    value = 0.0
    for turn in range(count):
        bid = bids[turn]
        flow = _bid_flow(bid, price)
        value += (bid.square * flow - bid.gain + price) * flow
    return value


@step
def _serve(bids: Records, count: int, low: float, high: float, load: int, unserved: Floats) -> None:
    """Take `load` requests from the bids, sharing among those that tie at the clearing price."""
    least, most = _inflow(bids, count, high), _inflow(bids, count, low)
    share = min(max((load - least) / (most - least), 0.0), 1.0) if most > least else 0.0
    for turn in range(count):
        bid = bids[turn]
        unserved[bid.site] -= share * _bid_flow(bid, low) + (1 - share) * _bid_flow(bid, high)
