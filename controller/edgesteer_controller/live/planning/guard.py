"""Where to set each site's overflow guard.

A site is a queue with `workers` workers. Guests are always let in; its own requests only while fewer than the guard
are in flight, and the others are sent away at a penalty: the round trip, the delay that they suffer and cause at the
peer, and the price. The best guard is the first at which one more request in flight would cost more than that.
Guards decide the overflow, which is the peers' guests, so `settle` goes round until the fleet is at rest.
"""

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem.data import Floats, Ints

_ROUNDS = 12
_MAX_INBOUND_LOAD = 0.95
_MAX_WAIT_S = 0.5
_MAX_QUEUE = 2000
_NUDGE = 1e-3


@kernel
def settle(
    demand_rps: Floats,
    capacity_rps: Floats,
    workers: Ints,
    peers: Ints,
    shares: Floats,
    penalty_s: Floats,
    first_guess_rps: Floats,
) -> tuple[Ints, Floats, Floats]:
    """Each site's guard, its overflow, and its mean number in flight. `penalty_s` leaves out the delay at the peer."""
    sites, width = peers.shape
    guards, in_flight = np.zeros(sites, np.int64), np.zeros(sites)
    overflow_rps, inbound_rps, marginal_s = np.zeros(sites), np.zeros(sites), np.zeros(sites)
    tails = np.zeros((2, _most(workers) + 2))
    for site in range(sites):
        overflow_rps[site] = first_guess_rps[site]
        marginal_s[site] = workers[site] / capacity_rps[site] if capacity_rps[site] > 0 else 0.0
    for turn in range(_ROUNDS):
        _gather(peers, shares, overflow_rps, inbound_rps)
        for site in range(sites):
            away_s = sent = 0.0
            for k in range(width):
                away_s += shares[site, k] * (penalty_s[site, k] + marginal_s[peers[site, k]])
                sent += shares[site, k]
            own, capacity = demand_rps[site], capacity_rps[site]
            if capacity == 0:
                overflow_rps[site] = own * sent
                continue
            inbound = min(inbound_rps[site], _MAX_INBOUND_LOAD * capacity)
            guard, cost, away = _best_guard(own, inbound, capacity, workers[site], away_s, sent > 0, tails)
            more = _best_guard(own, inbound + _NUDGE * capacity, capacity, workers[site], away_s, sent > 0, tails)[1]
            guards[site], in_flight[site] = guard, cost - own * away * away_s
            pull = 0.7 if turn < _ROUNDS // 2 else 0.4
            overflow_rps[site] += (own * away * sent - overflow_rps[site]) * pull
            marginal_s[site] += ((more - cost) / (_NUDGE * capacity) - marginal_s[site]) * pull
    return guards, overflow_rps, in_flight


@step
def _most(workers: Ints) -> int:
    most = 1
    for count in workers:
        most = max(most, count)
    return most


@step
def _gather(peers: Ints, shares: Floats, overflow_rps: Floats, inbound_rps: Floats) -> None:
    for site in range(len(peers)):
        inbound_rps[site] = 0.0
    for site in range(len(peers)):
        for k in range(peers.shape[1]):
            inbound_rps[peers[site, k]] += overflow_rps[site] * shares[site, k]


@step
def _best_guard(
    own_rps: float, inbound_rps: float, capacity_rps: float, workers: int, away_s: float, may_send: bool, tails: Floats
) -> tuple[int, float, float]:
    """The guard, the delay that accrues each second under it, and the share of own requests that goes away.

    The states below the guard are kept as their mean, and the weight of the guard's state relative to them.
    """
    _fill_tails(inbound_rps, capacity_rps, workers, tails)
    highest = workers + int(min(capacity_rps * _MAX_WAIT_S, _MAX_QUEUE)) + 1
    worker_rps = capacity_rps / workers
    guard, mean_below, weight = 1, 0.0, (own_rps + inbound_rps) / worker_rps
    while True:
        mass, moment = _tail(guard, workers, tails)
        total = 1 + weight * mass
        cost = (mean_below + weight * (moment + own_rps * away_s * mass)) / total
        next_mass, next_moment = _tail(guard + 1, workers, tails)
        leaving_rps = min(guard + 1, workers) * worker_rps
        one_more_s = (next_moment + (own_rps * away_s - cost) * next_mass) / leaving_rps
        if guard >= highest or (may_send and one_more_s >= away_s):
            return guard, cost, weight * mass / total
        mean_below = (mean_below + weight * guard) / (1 + weight)
        weight *= (own_rps + inbound_rps) / (leaving_rps * (1 + weight))
        guard += 1


@step
def _fill_tails(inbound_rps: float, capacity_rps: float, workers: int, tails: Floats) -> None:
    """For each state up to `workers`: the weight of it and all above, where only guests arrive, and their moment."""
    load = inbound_rps / capacity_rps
    tails[0, workers] = 1 / (1 - load)
    tails[1, workers] = workers / (1 - load) + load / ((1 - load) * (1 - load))
    for state in range(workers - 1, 0, -1):
        rise = load * workers / (state + 1)
        tails[0, state] = min(1 + rise * tails[0, state + 1], 1e100)
        tails[1, state] = state + rise * tails[1, state + 1] if tails[0, state] < 1e100 else 1e100 * load * workers


@step
def _tail(state: int, workers: int, tails: Floats) -> tuple[float, float]:
    if state <= workers:
        return tails[0, state], tails[1, state]
    return tails[0, workers], tails[1, workers] + (state - workers) * tails[0, workers]
