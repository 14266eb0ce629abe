"""Lower bounds from a flow's prices. They hold at any prices, so they check the search and do not trust it.

Pay each site's price for every request served, in place of the rule that all must be, and likewise for each server's
load. What is left is a sum of small problems, one for each link and each server. A server's *value* is its share of
that sum; one that may stay empty adds its value only if that is negative.
"""

from edgesteer_controller.compiled import step
from edgesteer_controller.problem.data import Floats, Ints
from edgesteer_controller.solvers.exact.network import Record, Records
from edgesteer_controller.solvers.exact.terms import Grid, best_flow, best_load, open_term

ROUNDING = 1e-14
"""The share of a sum's terms that a lower bound gives up, so that rounding cannot lift it above the optimum."""


@step
def write_out(nodes: Records, links: Records, flows: Ints, prices: Floats) -> float:
    """Fill in the flows, and the prices as seen from the sink. Returns the objective."""
    sites = len(flows)
    objective = 0.0
    for index in range(len(nodes)):
        node = nodes[index]
        prices[index] = node.price - nodes[2 * sites].price
        if node.workers:
            objective += open_term(node, node.amount)
    for index in range(len(links)):
        link = links[index]
        if link.flow > 0:
            flows[link.site, link.server - sites] = link.flow
            objective += (link.linear + link.square * link.flow) * link.flow
    return objective


@step
def _raised_price(site: Record, links: Records, prices: Floats, price: float, energy: float) -> float:
    """A site's price may rise to the cost of its next best way. That shows what its own server's `energy` buys."""
    most = price + 3 * energy / site.requests
    for index in range(site.first, site.last):
        link = links[index]
        if link.flow < link.limit:
            most = min(most, link.linear + link.square * (2 * link.flow + 1) + prices[link.server])
    return float(max(most, price))


@step
def lower_bounds(nodes: Records, links: Records, prices: Floats) -> tuple[float, float]:
    """The bound for plans that use every server, and the bound for all plans. Raises some sites' `prices`."""
    sites = len(nodes) // 2
    grid = Grid(1, nodes[2 * sites].requests)
    pay = size = 0.0
    for index in range(sites):
        site, own = nodes[index], nodes[sites + index]
        if own.energy > 0 and site.requests > 0:
            prices[index] = _raised_price(site, links, prices, prices[index], own.energy)
        pay += prices[index] * site.requests
        size += abs(prices[index]) * site.requests
        for number in range(site.first, site.last):
            link = links[number]
            margin = prices[index] - prices[link.server] - link.linear
            if margin > 0:
                flow = best_flow(link.square, margin, 0.0, 1, link.limit, link.flow)
                nodes[link.server].value += (link.square * flow - margin) * flow
                size += margin * flow
    all_open = any_open = pay
    for index in range(sites, 2 * sites):
        server = nodes[index]
        if server.workers:
            load = best_load(server, grid, prices[index], 0.0)
            term = open_term(server, load)
            server.value += term - prices[index] * load
            size += term + abs(prices[index]) * load
            all_open += server.value
            any_open += min(server.value, 0.0)
    return all_open - ROUNDING * size, max(any_open - ROUNDING * size, 0.0)
