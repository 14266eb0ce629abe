"""The three delay models and the cost, term by term. Kernels and Python can both call the terms.

Every delay term is convex in its number of requests, and 0 for none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edgesteer_controller.compiled import inlined, kernel, step
from edgesteer_controller.problem.data import PRINTED, QUEUE, SHARED, Ints, Packed, Problem
from edgesteer_controller.problem.validation import refuse

KNEE = 0.98
"""The utilisation past which a queue's length grows as a parabola, and so stays finite."""


class Score(NamedTuple):
    delay_s: float
    cost: float
    objective: float


def evaluate(problem: Problem, flows: ArrayLike) -> Score:
    """What a plan achieves. This does not check that the plan is feasible."""
    matrix = np.require(flows, np.int64, ["C", "W"])
    if matrix.shape != problem.link_cost.shape or (matrix is not flows and (matrix != flows).any()):
        refuse("flows", flows, f"give {problem.sites} rows of {problem.sites} whole numbers")
    return Score(*score(problem.packed, matrix))


@kernel
def score(problem: Packed, flows: Ints) -> tuple[float, float, float]:
    """`delay_s`, `cost` and `objective`, for flows of the right shape."""
    sites = len(problem.requests)
    loads = np.zeros(sites, np.int64)
    delay_s = cost = 0.0
    requests = 0
    for site in range(sites):
        requests += problem.requests[site]
        for server in range(sites):
            flow = flows[site, server]
            if flow != 0:
                loads[server] += flow
                delay_s += link_delay_s(problem, site, server, flow)
                cost += flow * problem.link_cost[site, server]
    for server in range(sites):
        delay_s += server_delay_s(problem, server, loads[server])
        cost += server_cost(problem, server, loads[server])
    delay_s = delay_s / requests if requests else 0.0
    return delay_s, cost, problem.v * delay_s + problem.backlog * cost


@kernel
def first_stranded(problem: Packed) -> tuple[int, int]:
    """A site whose links are too narrow for its requests, and how many they carry; or -1."""
    sites = len(problem.requests)
    for site in range(sites):
        if problem.capacity_hz[site] == 0:
            room = 0
            for server in range(sites):
                room += link_limit(problem, site, server)
            if room < problem.requests[site]:
                return site, room
    return -1, 0


@step
def delay_weight(problem: Packed) -> float:
    """What one second in a delay term adds to the objective."""
    requests = 0
    for site in range(len(problem.requests)):
        requests += problem.requests[site]
    return problem.v / requests if requests else 0.0


@step
def server_term(problem: Packed, weight: float, server: int, load: int) -> float:
    """The server's part of the objective, where `weight` is `delay_weight(problem)`."""
    return weight * server_delay_s(problem, server, load) + problem.backlog * server_cost(problem, server, load)


@step
def link_term(problem: Packed, weight: float, site: int, server: int, flow: int) -> float:
    """The link's part of the objective, where `weight` is `delay_weight(problem)`."""
    cost: float = flow * problem.link_cost[site, server]
    return weight * link_delay_s(problem, site, server, flow) + problem.backlog * cost


@inlined
def link_limit(problem: Packed, site: int, server: int) -> int:
    """The most requests that `site` may send to `server`, which may be its own: 0 if the way is closed."""
    requests: int = problem.requests[site]
    bandwidth_bps = problem.bandwidth_bps[site, server]
    if problem.capacity_hz[server] == 0 or (site != server and bandwidth_bps == 0):
        return 0
    room_bits = bandwidth_bps * problem.slot_s * (1 + 1e-14)  # A link may be exactly full, whatever the rounding.
    if problem.model != QUEUE or site == server or requests * problem.request_bits <= room_bits:
        return requests
    return int(room_bits / problem.request_bits)


@step
def link_delay_s(problem: Packed, site: int, server: int, flow: int) -> float:
    """The delay on a link, added up over its `flow` requests."""
    if site == server or flow == 0:
        return 0.0
    transfer_s: float = problem.request_bits / problem.bandwidth_bps[site, server]
    rtt_s: float = problem.rtt_s[site, server]
    return flow * (rtt_s + (flow * transfer_s if problem.model == SHARED else transfer_s))


@step
def server_delay_s(problem: Packed, server: int, load: int) -> float:
    """The delay at a server, added up over its `load` requests."""
    if load == 0:
        return 0.0
    busy_s: float = load * problem.cycles_per_request / problem.capacity_hz[server]
    if problem.model == SHARED:
        return load * busy_s
    if problem.model == PRINTED:
        return busy_s
    workers: int = max(problem.workers[server], 1)
    return workers * busy_s + problem.slot_s * queue_length(workers, busy_s / problem.slot_s)


@step
def server_cost(problem: Packed, server: int, load: int) -> float:
    """The paper's energy term."""
    capacity_hz: float = problem.capacity_hz[server]
    return problem.energy_factor * capacity_hz * capacity_hz * problem.cycles_per_request / load if load else 0.0


@step
def queue_length(workers: int, utilisation: float) -> float:
    """The mean number waiting in an M/M/c queue. Past `KNEE`: its tangent, bent as the M/M/1 curve is there."""
    if utilisation <= 0:
        return 0.0
    busy = min(utilisation, KNEE)
    idle = 1 - busy
    waits = erlang_c(workers, busy)
    excess = utilisation - busy
    slope = waits * (workers + ((1 - waits) * busy + 1) / (idle * idle))
    return waits * busy / idle + excess * (slope + excess / (idle * idle * idle))


@step
def erlang_c(workers: int, utilisation: float) -> float:
    """The chance that a request waits, for a utilisation between 0 and 1. Under 1e-20 it counts as 0.

    The series is that of 1 / Erlang B. It ends after some 20 * sqrt(workers) terms at most.
    """
    per_erlang = 1 / (workers * utilisation)
    term = total = 1.0
    for remaining in range(workers, 0, -1):
        term *= remaining * per_erlang
        total += term
        if total > 1e22 or term < 1e-18 * total:
            break
    return 0.0 if total > 1e22 else 1 / (total * (1 - utilisation) + utilisation)
