"""Estimate the prices of a `shared` problem by Newton's method, in a time that does not depend on the requests.

With fractional flows, and each site joined to its server, the fleet is an electrical network: a price is a voltage,
a link a diode with a resistor, a server a resistor to the ground. Whole flows then differ from these by rounding.
The estimate only saves time: the paths reach the optimum from any prices.
"""

import math

import numpy as np

from edgesteer_controller.compiled import step
from edgesteer_controller.solvers.exact.clock import is_past
from edgesteer_controller.solvers.exact.network import Records
from edgesteer_controller.solvers.exact.terms import server_slope

_JUNCTION_FIELDS = ("price", "offset", "grounding", "diagonal", "residual", "change", "direction", "product")
JUNCTION = np.dtype([(name, "f8") for name in _JUNCTION_FIELDS], align=True)
WIRE = np.dtype([("site", "u4"), ("server", "u4"), ("conductance", "f8")], align=True)
_MAX_STEPS = 50
_MAX_GRADIENT_STEPS = 60
_GRADIENT_GOAL = 1e-3
_LINKS_BETWEEN_CLOCKS = 50_000


@step
def _ground(nodes: Records, junctions: Records) -> None:
    """Make each server's load linear in its price, `offset + grounding * price`, and start all at one price."""
    sites = len(junctions)
    total = nodes[2 * sites].requests
    unserved, grounding = 1.0 * total, 0.0
    for site in range(sites):
        server, here = nodes[sites + site], junctions[site]
        if server.workers:
            load = max(nodes[site].requests, total // (4 * sites) + 1)
            here.grounding = 0.5 / (server.square + server.energy / load / load / load)
            here.offset = load + 0.5 - here.grounding * server_slope(server, 1, load)
            unserved -= here.offset
            grounding += here.grounding
    for site in range(sites):
        junctions[site].price = unserved / grounding


@step
def _measure(nodes: Records, links: Records, junctions: Records, wires: Records) -> tuple[float, int]:
    """Find the residuals and the conducting wires. Returns the dual value, to be maximised, and the wires' number."""
    sites = len(junctions)
    value, count = 0.0, 0
    for site in range(sites):
        here = junctions[site]
        here.diagonal = here.grounding
        here.residual = nodes[site].requests - here.offset - here.grounding * here.price
        value += here.price * (here.residual + here.grounding * here.price / 2)
    for index in range(len(links)):
        link = links[index]
        here, there = junctions[link.site], junctions[link.server - sites]
        margin = here.price - there.price - link.linear
        if margin > 0:
            wire = wires[count]
            conductance = 0.5 / link.square
            wire.site, wire.server, wire.conductance = link.site, link.server - sites, conductance
            value -= conductance * margin * margin / 2
            here.residual -= conductance * margin
            there.residual += conductance * margin
            here.diagonal += conductance
            there.diagonal += conductance
            count += 1
    return value, count


@step
def _newton_step(junctions: Records, wires: Records, count: int) -> None:
    """Find each `change` that would clear the residuals, roughly, by conjugate gradients scaled by the diagonal."""
    goal, previous, length = 0.0, math.inf, 0.0
    for turn in range(_MAX_GRADIENT_STEPS):
        size = curvature = 0.0
        for site in range(len(junctions)):
            here = junctions[site]
            here.change += length * here.direction
            here.residual -= length * here.product
            size += here.residual * here.residual / here.diagonal
        goal = goal if turn else _GRADIENT_GOAL * size
        if not size > goal:
            return
        for site in range(len(junctions)):
            here = junctions[site]
            here.direction = here.residual / here.diagonal + size / previous * here.direction
            here.product = here.diagonal * here.direction
            curvature += here.direction * here.product
        for index in range(count):
            wire = wires[index]
            here, there = junctions[wire.site], junctions[wire.server]
            here.product -= wire.conductance * there.direction
            there.product -= wire.conductance * here.direction
            curvature -= 2 * wire.conductance * here.direction * there.direction
        previous, length = size, size / curvature


@step
def estimate_prices(nodes: Records, links: Records, junctions: Records, wires: Records, stop_at: float) -> int:
    """Set the nodes' prices to the best that Newton's steps reach, and return how many links then carry a flow.

    A step that lowers the dual value is halved.
    """
    sites = len(junctions)
    _ground(nodes, junctions)
    best, used = -math.inf, 0
    for _ in range(_MAX_STEPS):
        if len(links) > _LINKS_BETWEEN_CLOCKS and is_past(stop_at):
            break
        value, count = _measure(nodes, links, junctions, wires)
        stride = -0.5
        if value > best:
            best, used, residual, stride = value, count, 0.0, 1.0
            for site in range(sites):
                here = junctions[site]
                nodes[site].price = nodes[sites + site].price = here.price
                residual += abs(here.residual)
                here.change = 0.0
                if here.diagonal == 0:  # No server, and no link conducts yet: let its price triple.
                    here.diagonal = (here.residual + 1) / (2 * abs(here.price))
            if residual < sites / 2 + count / 200:
                break
            _newton_step(junctions, wires, count)
        for site in range(sites):
            here = junctions[site]
            here.price += stride * here.change
            here.change *= abs(stride)
    return used
