"""Built-in scenarios: the paper's table of parameters, and three other shapes of demand on the same fleet.

Every five sites repeat the table's ranges. One seed gives the same links and request sizes for every generator and
match level, and a longer run starts with the slots of a shorter one.
"""

from collections.abc import Callable

import numpy as np

from edgesteer_common.errors import UserError
from edgesteer_common.reporting.tables import MAX_TRACE_CELLS
from edgesteer_controller.problem import validation
from edgesteer_controller.problem.data import Floats, Ints, Problem
from edgesteer_controller.research.simulation.scenario import Scenario

BUDGET_PER_SITE = 4.0
DAY_SLOTS = 144
_LEAST_REQUESTS = (10, 20, 30, 40, 50)
_LEAST_GHZ = {"low": (50, 40, 30, 20, 10), "medium": (50, 20, 30, 40, 10), "high": (10, 20, 30, 40, 50)}
MATCHES = tuple(_LEAST_GHZ)
_MEAN_REQUESTS = 35.0


def generate(
    generator: str = "paper",
    *,
    sites: int = 5,
    slots: int = 1000,
    seed: int = 0,
    match: str = "low",
    model: str = "shared",
) -> Scenario:
    """A scenario with a budget of 20 for every five sites. `match` is how well capacity follows the table's demand."""
    demand = GENERATORS[validation.choice("generator", generator, tuple(GENERATORS))]
    least_ghz = _LEAST_GHZ[validation.choice("match", match, MATCHES)]
    if not (0 < sites <= validation.MAX_SITES and 0 < sites * slots <= MAX_TRACE_CELLS):
        raise UserError(
            f"sites = {sites}, slots = {slots}: use 1 to {validation.MAX_SITES:,} sites, "
            f"and at most {MAX_TRACE_CELLS:,} sites times slots"
        )
    fleet_random, capacity_random, demand_random = np.random.default_rng(seed).spawn(3)
    requests = demand(demand_random, slots, sites)
    capacity_hz = 1e9 * (np.resize(least_ghz, sites) + capacity_random.uniform(0, 10, (slots, sites)))
    fleet = Problem(
        model,
        requests[0],
        capacity_hz[0],
        cycles_per_request=fleet_random.uniform(50e3, 500e3),
        request_bits=fleet_random.uniform(200e3, 500e3),
        bandwidth_bps=fleet_random.uniform(10e9, 100e9, (sites, sites)),
        link_cost=fleet_random.uniform(0.4, 2.4, (sites, sites)),
        energy_factor=1e-26,
    )
    names = tuple(f"factory-{site + 1}" for site in range(sites))
    return Scenario(generator, names, fleet, requests, capacity_hz, BUDGET_PER_SITE * sites)


def _paper(random: np.random.Generator, slots: int, sites: int) -> Ints:
    """Each site's demand is uniform in its own range of ten."""
    least: Ints = np.resize(_LEAST_REQUESTS, sites)
    return least + random.integers(0, 11, (slots, sites))


def _daily(random: np.random.Generator, slots: int, sites: int) -> Ints:
    """Each site has a daily wave, with its peak at its own hour."""
    peaks = random.uniform(0, 1, sites)
    days = np.arange(slots)[:, None] / DAY_SLOTS
    return _arrivals(random, _MEAN_REQUESTS * (1 + 0.8 * np.cos(2 * np.pi * (days - peaks))))


def _bursts(random: np.random.Generator, slots: int, sites: int) -> Ints:
    """A quiet site gets four times its demand, about every 25 slots and for about 3."""
    return _on_and_off(random, slots, sites, starts=0.045, lasts=2 / 3, mean=100.0)


def _surges(random: np.random.Generator, slots: int, sites: int) -> Ints:
    """A quiet site gets five times its demand, about every 100 slots and for about 10."""
    return _on_and_off(random, slots, sites, starts=0.01, lasts=0.9, mean=125.0)


def _on_and_off(random: np.random.Generator, slots: int, sites: int, starts: float, lasts: float, mean: float) -> Ints:
    """`starts` and `lasts` are each slot's chance that a burst begins, and that it goes on."""
    switch_random, arrival_random = random.spawn(2)
    bursting = np.zeros((slots, sites), dtype=bool)
    for slot, chances in enumerate(switch_random.random((slots - 1, sites))):
        bursting[slot + 1] = chances < np.where(bursting[slot], lasts, starts)
    return _arrivals(arrival_random, np.where(bursting, mean, 25.0))


def _arrivals(random: np.random.Generator, means: Floats) -> Ints:
    return np.asarray(random.poisson(means), dtype=np.int64)


GENERATORS: dict[str, Callable[[np.random.Generator, int, int], Ints]] = {
    "paper": _paper,
    "daily": _daily,
    "bursts": _bursts,
    "surges": _surges,
}
