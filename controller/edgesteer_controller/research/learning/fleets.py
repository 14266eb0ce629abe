"""Random slot problems to train and measure on. Each comes from a fleet of its own, at a price of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from edgesteer_controller.problem.data import Floats, Problem
from edgesteer_controller.research.simulation import generators
from edgesteer_controller.solvers.hh.imbalance import imbalance_of
from edgesteer_controller.solvers.hh.terms import terms_of

Random = np.random.Generator


def at_random_price(problem: Problem, random: Random) -> Problem:
    """The slot at a price between zero and one at which little is worth forwarding, in whatever units it has."""
    free = problem.repriced(1, 0)
    imbalance = imbalance_of(terms_of(free))
    costs = problem.link_cost[problem.link_cost > 0]
    if not (costs.size and imbalance.level) or random.random() < 0.15:
        return free
    most = imbalance.burden.max(where=problem.capacity_hz > 0, initial=imbalance.level)
    dearest = 500 if problem.energy_factor and random.random() < 0.35 else 2  # Energy can outweigh any delay.
    worth = imbalance.level * _spread(random, 0.01, dearest) * (most / imbalance.level) ** (random.random() ** 2)
    return free.repriced(1, min(worth / costs.mean(), 1e30))


def table_slot(generator: str, random: Random, sites: int) -> Problem:
    """A slot of one of the simulator's generators, mostly with the paper's own match level and the shared model."""
    scenario = generators.generate(
        generator,
        sites=sites,
        slots=40,
        seed=int(random.integers(2**63)),
        match=str(random.choice(generators.MATCHES, p=[0.6, 0.2, 0.2])),
        model="shared" if random.random() < 0.85 else "printed",
    )
    return at_random_price(scenario.problem(scenario.slots - 1), random)


def batch_slot(random: Random, sites: int) -> Problem:
    """The shared or the printed model, with a few to thousands of requests a site and the energy term or none."""
    capacity_hz = _spread(random, 1, _spread(random, 1.5, 20), sites)
    mean_requests = _spread(random, 1.5, 60) if random.random() < 0.7 else _spread(random, 60, 5000)
    model = "shared" if random.random() < 0.55 else "printed"
    request_s = (mean_requests if model == "shared" else 1) / capacity_hz.mean()
    problem = Problem(
        model,
        random.poisson(mean_requests * _demand_shape(random, sites)),
        capacity_hz,
        capacity_hz.mean() * _spread(random, 0.3, 1000) * random.uniform(0.2, 2, (sites, sites)),
        _link_costs(random, sites),
        cycles_per_request=1,
        request_bits=1,
        energy_factor=0 if random.random() < 0.25 else _spread(random, 0.3, 100) / capacity_hz.mean() ** 2,
        rtt_s=_distances(random, sites) * request_s * _spread(random, 0.02, 2) * (random.random() < 0.5),
    )
    return at_random_price(_with_outages(problem, random), random)


def live_slot(random: Random, sites: int) -> Problem:
    """The queue model as the live controller poses it, from an idle fleet to an overloaded one."""
    workers = np.clip(np.rint(_spread(random, 1, 32) * _spread(random, 1, _spread(random, 1, 8), sites)), 1, 64)
    service_s = _spread(random, 0.003, 0.3) * _spread(random, 1, random.choice([1, 1.3, 4]), sites)
    capacity = workers / service_s
    demand = _demand_shape(random, sites) * capacity ** random.choice([0, 1])
    utilisation = random.uniform(0.35, 0.9) if random.random() < 0.6 else random.uniform(0.02, 1.4)
    rates = demand / (demand.sum() or 1) * utilisation * capacity.sum()
    narrow = random.random((sites, sites)) < (random.random() if random.random() < 0.2 else 0)
    slot_s = float(_spread(random, 30, 5000) / (rates.mean() or 1))
    problem = Problem(
        "queue",
        np.rint(rates * slot_s),
        capacity,
        np.where(narrow, capacity.mean() * _spread(random, 0.03, 1, narrow.shape), 1e9),
        _link_costs(random, sites),
        cycles_per_request=1,
        request_bits=1 if narrow.any() else 0,
        rtt_s=_distances(random, sites) * random.choice([0.001, 0.02, 0.05, 0.05]),
        workers=workers,
        slot_s=slot_s,
    )
    return at_random_price(_with_outages(problem, random), random)


def _spread(random: Random, least: float | Floats, most: float | Floats, shape: int | tuple[int, ...] = ()) -> Floats:
    """Uniform on a logarithmic scale."""
    return np.exp(random.uniform(np.log(least), np.log(most), shape))


def _demand_shape(random: Random, sites: int) -> Floats:
    """About 1 a site: nearly even or far from it, now and then with a hot spot or with silent sites."""
    shape = random.lognormal(0, random.uniform(0.1, 1), sites)
    if random.random() < 0.25:
        shape[random.integers(sites)] *= random.uniform(2, 8)
    shape /= shape.mean()
    return shape * (random.random(sites) > (0.25 if random.random() < 0.2 else 0))


def _distances(random: Random, sites: int) -> Floats:
    """From 0 to 1, between places on a map, which may lie in a few regions."""
    places = random.random((sites, 2))
    if random.random() < 0.4:
        places = 0.9 * random.random((3, 2))[random.integers(3, size=sites)] + 0.1 * places
    return np.asarray(np.minimum(np.linalg.norm(places[:, None] - places, axis=2), 1.0))


def _link_costs(random: Random, sites: int) -> Floats:
    return np.ones((sites, sites)) if random.random() < 0.5 else random.uniform(0.2, 2, (sites, sites))


def _with_outages(problem: Problem, random: Random) -> Problem:
    """Now and then, bar some links and stop some servers, but for those whose sites could not forward everything."""
    sites = problem.sites
    barred = random.random((sites, sites)) < (random.uniform(0, 0.8) if random.random() < 0.25 else 0)
    problem = replace(problem, bandwidth_bps=np.where(barred, 0, problem.bandwidth_bps))
    stopped = random.random(sites) < (0.25 if random.random() < 0.25 else 0)
    stopped &= terms_of(problem).limit[:, ~stopped].sum(axis=1) >= np.maximum(problem.requests, 1)
    return replace(problem, capacity_hz=np.where(stopped, 0, problem.capacity_hz))


GENERATORS: dict[str, Callable[[Random, int], Problem]] = {
    **{name: partial(table_slot, name) for name in generators.GENERATORS},
    "batch": batch_slot,
    "live": live_slot,
}
