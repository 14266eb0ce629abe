"""The objective as slopes: what the next `unit` requests cost, each, on a link or at a server.

Slopes are written out, not taken as differences of the model's terms, which would lose their digits at large loads.
An open server with no load is charged `IDLE_ENERGY` times the energy of one request. That makes its term convex, and
never understates the cost of a plan.
"""

from typing import NamedTuple

from edgesteer_controller.compiled import step
from edgesteer_controller.problem.model import queue_length
from edgesteer_controller.solvers.exact.network import Record

IDLE_ENERGY = 1.5
NOISE = 1e-13
"""Slopes and prices that agree to this share count as equal."""


class Grid(NamedTuple):
    """Flows move in multiples of `unit`, a power of two. `total` is the number of requests."""

    unit: int
    total: int


@step
def best_flow(square: float, margin: float, noise: float, unit: int, limit: int, flow: int) -> int:
    """The multiple of `unit` up to `limit`, nearest to `flow`, that minimises `square * x ** 2 - margin * x`."""
    if square * (2 * flow + unit) < margin - noise:
        wanted = (margin - noise) / (2 * square) + unit / 2
    elif flow > 0 and square * (2 * flow - unit) > margin + noise:
        wanted = (margin + noise) / (2 * square) + unit / 2
    else:
        return flow if flow < limit else limit
    return limit if wanted >= limit else int(wanted) & -unit if wanted > 0 else 0


@step
def open_term(server: Record, load: int) -> float:
    """An open server's part of the objective."""
    term: float = (server.linear + server.square * load) * load + server.energy * (1 / load if load else IDLE_ENERGY)
    if server.queue_weight > 0:
        term += server.queue_weight * queue_length(server.workers, load * server.utilisation)
    return term


@step
def server_slope(server: Record, unit: int, load: int) -> float:
    """The slope of `open_term` from `load` to `load + unit`."""
    middle = load + unit / 2
    slope: float = server.linear + 2 * server.square * middle
    if server.energy > 0:
        slope += server.energy * (-1 / (load * (middle + unit / 2)) if load else (1 / unit - IDLE_ENERGY) / unit)
    if server.queue_weight > 0:
        reach = max(unit / 2, 1e-6 * load)  # A narrower difference would be mostly rounding.
        above = queue_length(server.workers, (middle + reach) * server.utilisation)
        below = queue_length(server.workers, (middle - reach) * server.utilisation)
        slope += server.queue_weight * (above - below) / (2 * reach)
    return slope


@step
def best_load(server: Record, grid: Grid, price: float, noise: float) -> int:
    """The multiple of `unit`, nearest to the server's load, that minimises `open_term(n) - price * n`.

    The answer, in units, lies from `low` to `high`. Guesses leave the present load in doubling strides, then bisect.
    """
    low, high = 0, grid.total // grid.unit
    start = guess = server.amount // grid.unit
    stride = 1
    while low < high:
        if guess < low or guess >= high:
            guess = high - 1 if stride == 1 else (low + high) >> 1
        slope = server_slope(server, grid.unit, guess * grid.unit)
        if slope <= price + noise if guess < start else slope < price - noise:
            low, guess = guess + 1, guess + stride
        else:
            high, guess = guess, guess - stride
        if stride <= grid.total:
            stride *= 2
    return low * grid.unit
