"""The best guard for one site, from its birth-death chain.

A site is a queue with `workers` workers. Inbound requests are always let in. Its own are let in while fewer than the
guard are in flight, and are otherwise sent away at a cost of `away_s`. The best guard is the first at which one more
request in flight would cost more than that.
"""

from edgesteer_controller.compiled import step
from edgesteer_controller.problem.data import Floats


@step
def best_guard(
    own_rps: float, inbound_rps: float, capacity_rps: float, workers: int, away_s: float, highest: int, tails: Floats
) -> tuple[int, float, float]:
    """The guard, the delay that accrues each second under it, and the share of own requests that goes away.

    The states below the guard are kept as their mean, and the weight of the guard's state relative to them. `tails` is
    scratch space, two rows of `workers + 2`.
    """
    _fill_tails(inbound_rps, capacity_rps, workers, tails)
    worker_rps = capacity_rps / workers
    guard, mean_below, weight = 1, 0.0, (own_rps + inbound_rps) / worker_rps
    while True:
        mass, moment = _tail(guard, workers, tails)
        total = 1 + weight * mass
        cost = (mean_below + weight * (moment + own_rps * away_s * mass)) / total
        next_mass, next_moment = _tail(guard + 1, workers, tails)
        leaving_rps = min(guard + 1, workers) * worker_rps
        one_more_s = (next_moment + (own_rps * away_s - cost) * next_mass) / leaving_rps
        if guard >= highest or one_more_s >= away_s:
            return guard, cost, weight * mass / total
        mean_below = (mean_below + weight * guard) / (1 + weight)
        weight *= (own_rps + inbound_rps) / (leaving_rps * (1 + weight))
        guard += 1


@step
def _fill_tails(inbound_rps: float, capacity_rps: float, workers: int, tails: Floats) -> None:
    """For each state up to `workers`, with only inbound requests: the weight of it and all above, and their moment."""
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
