"""Estimate the prices of a `shared` problem by Newton's method, in a time that does not depend on the requests.

With fractional flows the fleet is an electrical network: a price is a voltage, a link a diode with a resistor, a
server a resistor to the ground. Junction `j` is server `j`. A site shares its server's junction, unless it forwards
all its requests: then it has junction `n + j` to itself. Whole flows differ from these by rounding.

The estimate only saves time: the paths reach the optimum from any prices.
"""

import math

import numpy as np

from edgesteer_controller.compiled import step
from edgesteer_controller.problem.data import Floats
from edgesteer_controller.solvers.exact.clock import is_past
from edgesteer_controller.solvers.exact.network import Record, Records

JUNCTION = np.dtype(
    [
        *((name, "f8") for name in ("price", "offset", "grounding", "diagonal", "residual", "direction", "product")),
        ("kept", "f8"),  # These two are about the site of the same number: what it does not forward, and its junction.
        ("outlet", "i8"),
    ],
    align=True,
)
WIRE = np.dtype([("tail", "u4"), ("head", "u4"), ("conductance", "f8")], align=True)
_SLACK = 8  # So few requests are left to the paths.
_MAX_STEPS = 30
_MAX_GRADIENT_STEPS = 60
_GRADIENT_GOAL = 1e-6
_LINKS_BETWEEN_CLOCKS = 50_000


@step
def _linearise(server: Record, here: Record, load: float, mean_load: float) -> None:
    """Take the server's load as `offset + grounding * price` near `load`, short of where energy makes that steep."""
    load = max(load, mean_load / 8 + 1)
    energy_slope = server.energy / load / load
    here.grounding = 0.5 / (server.square + energy_slope / load)
    here.offset = load - here.grounding * (2 * server.square * load - energy_slope)


@step
def _ground(nodes: Records, junctions: Records) -> float:
    """Connect the servers, and return the one price at which they would take all requests between them."""
    sites = len(nodes) // 2
    total = nodes[2 * sites].requests
    unserved, grounding = 1.0 * total, 0.0
    for site in range(sites):
        server, here = nodes[sites + site], junctions[site]
        here.outlet = site
        if server.workers:
            _linearise(server, here, 1.0 * nodes[site].requests, total / sites)
            unserved -= here.offset
            grounding += here.grounding
    return float(unserved / grounding)


@step
def _measure(nodes: Records, links: Records, junctions: Records, wires: Records) -> int:
    """Find the residuals and the conducting wires, and return how many these are."""
    sites = len(nodes) // 2
    for index in range(2 * sites):
        here = junctions[index]
        if here.grounding > 0 and nodes[sites + index].energy > 0:
            load = here.offset + here.grounding * here.price
            _linearise(nodes[sites + index], here, load, nodes[2 * sites].requests / sites)
        here.diagonal, here.residual = here.grounding, -here.offset - here.grounding * here.price
    count = 0
    for site in range(sites):
        node, own = nodes[site], junctions[site]
        here = junctions[own.outlet]
        kept = 1.0 * node.requests
        for index in range(node.first, node.last - (own.grounding > 0)):
            link = links[index]
            there = junctions[link.server - sites]
            margin = here.price - there.price - link.linear
            if margin > 0:
                wire = wires[count]
                wire.tail, wire.head, wire.conductance = own.outlet, link.server - sites, 0.5 / link.square
                kept -= wire.conductance * margin
                there.residual += wire.conductance * margin
                here.diagonal += wire.conductance
                there.diagonal += wire.conductance
                count += 1
        own.kept = kept
        here.residual += kept
    return count


@step
def _rewire(junctions: Records) -> bool:
    """Part a site from its server if it forwards more than it has, and join it again if its server is cheaper."""
    sites = len(junctions) // 2
    changed = False
    for site in range(sites):
        own, apart = junctions[site], junctions[sites + site]
        if own.outlet == site and own.kept < -_SLACK and own.grounding > 0:
            own.outlet, apart.price, changed = sites + site, own.price, True
        elif own.outlet != site and apart.price > own.price:
            own.outlet, changed = site, True
    return changed


@step
def _newton_step(junctions: Records, wires: Records, count: int) -> None:
    """Move the prices so as to clear the residuals on the present wires, by conjugate gradients."""
    goal, previous, length = 0.0, math.inf, 0.0
    for turn in range(_MAX_GRADIENT_STEPS):
        size = curvature = 0.0
        for index in range(len(junctions)):
            here = junctions[index]
            here.price += length * here.direction
            here.residual -= length * here.product
            size += here.residual * here.residual / here.diagonal
        goal = goal if turn else _GRADIENT_GOAL * size
        if not size > goal:
            return
        memory = size / previous
        for index in range(len(junctions)):
            here = junctions[index]
            here.direction = here.residual / here.diagonal + memory * here.direction
            here.product = here.diagonal * here.direction
            curvature += here.direction * here.product
        for index in range(count):
            wire = wires[index]
            here, there = junctions[wire.tail], junctions[wire.head]
            here.product -= wire.conductance * there.direction
            there.product -= wire.conductance * here.direction
            curvature -= 2 * wire.conductance * here.direction * there.direction
        previous, length = size, size / curvature


@step
def estimate_prices(
    nodes: Records, links: Records, known_prices: Floats, junctions: Records, wires: Records, stop_at: float
) -> int:
    """Set the nodes' prices to the best that Newton's steps reach, and return how many links then carry a flow.

    Every step is taken whole: an overshoot is undone sooner by the next steps than by a line search.
    """
    sites = len(nodes) // 2
    level = _ground(nodes, junctions)
    for site in range(sites):
        here = junctions[site]
        here.price = known_prices[site + sites * (here.grounding > 0)] if len(known_prices) else level
    least, used = math.inf, 0
    for _ in range(_MAX_STEPS):
        if len(links) > _LINKS_BETWEEN_CLOCKS and is_past(stop_at):
            break
        count = _measure(nodes, links, junctions, wires)
        residual = overdrawn = 0.0
        for index in range(2 * sites):
            here = junctions[index]
            residual += abs(here.residual)
            overdrawn += max(-here.kept, 0.0)
            if here.diagonal == 0:  # No server, and no link conducts yet: let its price rise.
                here.diagonal = (here.residual + 1) / (2 * abs(here.price) + abs(level))
        enough = 2 + count / 2000
        if residual + overdrawn < least:
            least, used = residual + overdrawn, count
            for site in range(sites):
                here = junctions[site]
                nodes[site].price, nodes[sites + site].price = junctions[here.outlet].price, here.price
        if residual < max(enough, overdrawn / 2) and _rewire(junctions):
            continue
        if residual < enough:
            break
        _newton_step(junctions, wires, count)
    return used
