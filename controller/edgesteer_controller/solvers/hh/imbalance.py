"""How uneven the load is, with links left aside. It seeds the swarm and describes a slot to the learned model."""

from typing import NamedTuple

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem.data import Floats, Ints, Packed
from edgesteer_controller.problem.model import server_delay_s
from edgesteer_controller.solvers.hh.terms import Objective

_LEAST_GAIN = 1e-12
_HALVINGS = 20


class Imbalance(NamedTuple):
    """`even` is each server's load if forwarding were free. The rest are in units of the objective, delay alone.

    `relief` is what a site saves by shedding one of its own requests, `burden` what one more adds to its own, and
    `level` what a request adds at the even loads. `relief` and `burden` are infinite for a site without capacity.
    """

    even: Ints
    relief: Floats
    burden: Floats
    level: float


def imbalance_of(terms: Objective) -> Imbalance:
    problem = terms.problem
    requests, servers = problem.requests, np.flatnonzero(problem.capacity_hz)
    even = np.zeros(len(requests), np.int64)
    relief, burden = np.full(len(requests), np.inf), np.full(len(requests), np.inf)
    if not requests.any():
        return Imbalance(even, relief, burden, 0.0)
    even[:] = requests.sum() * (problem.capacity_hz / problem.capacity_hz.sum())
    even[problem.capacity_hz.argmax()] += requests.sum() - even.sum()
    level = _even_out(problem, servers, even, relief, burden, 1 << int(even.max()).bit_length() - 1)
    relief[servers] *= terms.weight
    burden[servers] *= terms.weight
    return Imbalance(even, relief, burden, terms.weight * level)


@kernel
def _even_out(problem: Packed, servers: Ints, loads: Ints, saves: Floats, adds: Floats, batch: int) -> float:
    """Level `loads` in ever smaller batches and return the level. `saves` and `adds` end as those at home."""
    last_batch = max(batch >> _HALVINGS, 1)
    while batch >= last_batch:
        for server in servers:
            saves[server], adds[server] = _margins(problem, server, loads[server], batch)
        giver, taker = _move_batch(servers, loads, saves, adds, batch)
        while giver != taker:
            saves[giver], adds[giver] = _margins(problem, giver, loads[giver], batch)
            saves[taker], adds[taker] = _margins(problem, taker, loads[taker], batch)
            giver, taker = _move_batch(servers, loads, saves, adds, batch)
        batch >>= 1
    level = np.inf
    for server in servers:
        level = min(level, adds[server] / last_batch)
        saves[server], adds[server] = _margins(problem, server, problem.requests[server], 1)
    return level


@step
def _move_batch(servers: Ints, loads: Ints, saves: Floats, adds: Floats, batch: int) -> tuple[int, int]:
    """Move a batch from the server that saves most to the one that adds least, if it gains. Returns both."""
    giver = taker = servers[0]
    for server in servers:
        giver = server if saves[server] > saves[giver] else giver
        taker = server if adds[server] < adds[taker] else taker
    if not saves[giver] > adds[taker] * (1 + _LEAST_GAIN):
        return giver, giver
    loads[giver] -= batch
    loads[taker] += batch
    return giver, taker


@step
def _margins(problem: Packed, server: int, load: int, batch: int) -> tuple[float, float]:
    delay_s = server_delay_s(problem, server, load)
    saves = delay_s - server_delay_s(problem, server, load - batch) if load >= batch else 0.0
    return saves, max(server_delay_s(problem, server, load + batch) - delay_s, 0.0)
