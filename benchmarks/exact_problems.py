"""Problems for the exact solver's benchmark."""

from dataclasses import replace

import numpy as np

from edgesteer_controller.problem.data import Problem


def paper_problem(sites, price, seed, scale=1, energy_factor=0.0, model="shared"):
    """The paper's table, repeated. `price` is `backlog / v`, per request of the slot, in seconds a unit of cost."""
    rng = np.random.default_rng(seed)
    kind = np.arange(sites) % 5
    requests = rng.integers(scale * (10 + 10 * kind), scale * (20 + 10 * kind), endpoint=True)
    return Problem(
        model,
        requests,
        capacity_hz=rng.uniform(50 - 10 * kind, 60 - 10 * kind) * 1e9,
        bandwidth_bps=rng.uniform(10e9, 100e9, (sites, sites)),
        link_cost=rng.uniform(0.4, 2.4, (sites, sites)),
        cycles_per_request=rng.uniform(50e3, 500e3),
        request_bits=rng.uniform(200e3, 500e3),
        energy_factor=energy_factor,
        v=1e8,
        backlog=price * 1e8 / (35 * sites),
    )


def live_problem(sites, price, seed, links=16, most_workers=2000):
    """What a controller solves each second: queues at 20 to 130% of their capacity, and few open links."""
    rng = np.random.default_rng(seed)
    workers = np.exp(rng.uniform(0, np.log(most_workers), sites)).astype(int)
    capacity_hz = workers / rng.uniform(0.01, 0.05, sites)
    bandwidth_bps = np.zeros((sites, sites))
    for row in bandwidth_bps:
        row[rng.choice(sites, min(links, sites), replace=False)] = 1e9
    requests = (capacity_hz * rng.uniform(0.2, 1.3, sites)).astype(int)
    return Problem(
        "queue",
        requests,
        capacity_hz,
        bandwidth_bps,
        link_cost=np.ones((sites, sites)),
        cycles_per_request=1,
        request_bits=8000,
        v=requests.sum(),
        backlog=price,
        rtt_s=rng.uniform(0.005, 0.05, (sites, sites)),
        workers=workers,
    )


def controller_problem(sites, price, seed):
    """Services of up to 64 workers, with the slot stretched to 400 requests a site, as the controller stretches it."""
    problem = live_problem(sites, price, seed, most_workers=65)
    slot_s = 400 * sites / problem.requests.sum()
    requests = np.rint(problem.requests * slot_s)
    return replace(problem, requests=requests, slot_s=slot_s, v=requests.sum())
