"""The bound of `proof` at any site prices, with the best price for each server: the bound of facility location."""

import math

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem.data import Floats, Ints
from edgesteer_controller.solvers.exact.network import Record, Records
from edgesteer_controller.solvers.exact.terms import NOISE, Grid, best_flow, best_load, open_term, server_slope

CLOSED, FREE, OPEN = range(3)
_BID = np.dtype([("site", "i8"), ("gain", "f8"), ("square", "f8"), ("limit", "i8")], align=True)


@kernel
def server_values(nodes: Records, links: Records, inbound: Ints, prices: Floats, states: Ints) -> tuple[Floats, Floats]:
    """Each server's value, and how many of each site's requests the servers that open leave unserved."""
    sites = len(prices)
    grid = Grid(1, nodes[2 * sites].requests)
    values, unserved = np.empty(sites, np.float64), np.empty(sites, np.float64)
    bids = np.empty(sites, _BID)
    for site in range(sites):
        values[site], unserved[site] = math.inf, nodes[site].requests
    for index in range(sites):
        server = nodes[sites + index]
        if states[index] == CLOSED:
            continue
        count = server.last - server.first
        for turn in range(count):
            link, bid = links[inbound[server.first + turn]], bids[turn]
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
def _halfway(low: float, high: float) -> float:
    """The middle in the order of all floats, so that 64 halvings are enough at any scale."""
    if low < 0 < high:
        return 0.0
    bits = (np.float64(abs(low)).view(np.int64) >> 1) + (np.float64(abs(high)).view(np.int64) >> 1)
    middle = float(np.int64(bits).view(np.float64))
    return middle if low >= 0 else -middle


@step
def _drop_bids(bids: Records, count: int, price: float) -> int:
    """Keep the bids that lie above `price`, and return their number."""
    kept = 0
    for turn in range(count):
        if bids[turn].gain > price:
            bids[kept] = bids[turn]
            kept += 1
    return kept


@step
def _clearing_price(server: Record, bids: Records, count: int) -> tuple[float, float, int]:
    """Narrow down the price at which the inflow is what the server wants. Under `low`, the best bid alone is more."""
    best = bids[0]
    for turn in range(count):
        if bids[turn].gain > best.gain:
            best = bids[turn]
    high = max(server_slope(server, 1, 0), best.gain)
    low = min(server_slope(server, 1, best.limit - 1), best.gain - 2 * best.square * best.limit)
    low -= NOISE * abs(low) + 1e-300
    while True:
        count = _drop_bids(bids, count, low)
        middle = _halfway(low, high)
        if not low < middle < high:
            return low, high, count
        inflow = _inflow(bids, count, middle)
        if inflow > 0 and server_slope(server, 1, inflow - 1) > middle:
            low = middle
        elif server_slope(server, 1, inflow) < middle:
            high = middle
        else:
            return middle, middle, count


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
