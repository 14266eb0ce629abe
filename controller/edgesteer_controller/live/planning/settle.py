"""Shares and guards from one iteration, after Gallager's minimum-delay routing.

A site's guard follows from what a forward costs: the link's delay, the price, and the peer's marginal delay, which is
what one more request a second would add there. Guards decide the overflow, overflow is the peers' inbound load, and
that decides their marginal delays. `settle` goes round until no site's overflow would move by `RESIDUAL` of its
capacity. A guard is a whole number and may flip for ever, so the steps shrink, and the rounds are bounded.
"""

from typing import NamedTuple

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.live.estimation.snapshot import Snapshot
from edgesteer_controller.live.planning.flows import FULL
from edgesteer_controller.live.planning.guard import best_guard
from edgesteer_controller.problem.data import Floats, Ints

RESIDUAL = 0.005
_ROUNDS = 30
_NO_WAY_S = 1e9
_NUDGE = 1e-3  # of the capacity, to take a derivative


class Settled(NamedTuple):
    """`away_s` is what a forward costs on each link, and `room_rps` what the link and its peer could take."""

    guards: Ints
    overflow_rps: Floats
    in_flight: Floats
    marginal_s: Floats
    shares: Floats
    away_s: Floats
    room_rps: Floats


@kernel
def settle(fleet: Snapshot, solved_rps: Floats, penalty_s: Floats, guarded: np.ndarray) -> Settled:
    """A site that is not `guarded` forwards `solved_rps`. The others send their overflow the same ways, and bursts
    wherever there is room."""
    sites, width = fleet.peers.shape
    state = Settled(
        np.zeros(sites, np.int64),
        np.zeros(sites),
        np.zeros(sites),
        np.zeros(sites),
        np.zeros((sites, width)),
        np.zeros((sites, width)),
        np.zeros((sites, width)),
    )
    inbound_rps, tails = np.zeros(sites), np.zeros((2, _start(fleet, solved_rps, state) + 2))
    for turn in range(_ROUNDS):
        _gather(fleet, state, inbound_rps)
        pull, residual = 3 / (turn + 4), 0.0
        for site in range(sites):
            _price_links(fleet, site, solved_rps, penalty_s, inbound_rps, state)
            if guarded[site]:
                _share(fleet, site, solved_rps, pull, state)
            if fleet.capacity_rps[site] > 0:
                residual = max(residual, _queue(fleet, site, guarded[site], inbound_rps[site], pull, tails, state))
        if turn > 0 and residual < RESIDUAL:
            break
    return state


@step
def _start(fleet: Snapshot, solved_rps: Floats, state: Settled) -> int:
    """From the solver's flows, with no queue anywhere. Returns the most workers at a site."""
    most = 1
    for site in range(len(fleet.peers)):
        most = max(most, fleet.workers[site])
        state.marginal_s[site] = _service_s(fleet, site)
        for k in range(fleet.peers.shape[1]):
            state.overflow_rps[site] += solved_rps[site, k]
        for k in range(fleet.peers.shape[1]):
            state.shares[site, k] = solved_rps[site, k] / max(state.overflow_rps[site], 1e-300)
    return most


@step
def _service_s(fleet: Snapshot, site: int) -> float:
    service_s: float = fleet.workers[site] / fleet.capacity_rps[site] if fleet.capacity_rps[site] > 0 else 0.0
    return service_s


@step
def _gather(fleet: Snapshot, state: Settled, inbound_rps: Floats) -> None:
    for site in range(len(fleet.peers)):
        inbound_rps[site] = 0.0
    for site in range(len(fleet.peers)):
        for k in range(fleet.peers.shape[1]):
            inbound_rps[fleet.peers[site, k]] += state.overflow_rps[site] * state.shares[site, k]


@step
def _price_links(
    fleet: Snapshot, site: int, solved_rps: Floats, penalty_s: Floats, inbound_rps: Floats, state: Settled
) -> None:
    """Room that a peer makes by forwarding its own requests counts only as far as the solver counts on it."""
    for k in range(fleet.peers.shape[1]):
        peer = fleet.peers[site, k]
        others_rps = inbound_rps[peer] - state.overflow_rps[site] * state.shares[site, k]
        spare_rps = fleet.ramped_rps[peer] - fleet.demand_rps[peer] - others_rps
        room_rps = max(spare_rps, solved_rps[site, k])
        state.room_rps[site, k] = min(room_rps, fleet.link_rps[site, k])
        state.away_s[site, k] = fleet.delay_s[site, k] + penalty_s[site, k] + state.marginal_s[peer]


@step
def _share(fleet: Snapshot, site: int, solved_rps: Floats, pull: float, state: Settled) -> None:
    """The solver's flows, and on top a burst: the standard deviation of a full site's arrivals in one service time."""
    burst_rps = max(fleet.capacity_rps[site] / np.sqrt(max(fleet.workers[site], 1)), 1e-9)
    level_s = _water_level_s(fleet, site, burst_rps, state)
    total_rps = 0.0
    for k in range(fleet.peers.shape[1]):
        total_rps += solved_rps[site, k] + _poured_rps(fleet, site, k, level_s, state)
    kept = 0.0
    for k in range(fleet.peers.shape[1]):
        state.shares[site, k] *= (1 - pull) * (state.room_rps[site, k] > 0)
        kept += state.shares[site, k]
    for k in range(fleet.peers.shape[1]):
        rps = solved_rps[site, k] + _poured_rps(fleet, site, k, level_s, state)
        state.shares[site, k] += (1 - kept) * rps / max(total_rps, 1e-300)


@step
def _poured_rps(fleet: Snapshot, site: int, k: int, level_s: float, state: Settled) -> float:
    """A burst that fills a peer's room is taken to cost it one more service time."""
    if state.room_rps[site, k] == 0 or level_s <= state.away_s[site, k]:
        return 0.0
    rps: float = state.room_rps[site, k] * (level_s - state.away_s[site, k]) / _service_s(fleet, fleet.peers[site, k])
    return rps


@step
def _water_level_s(fleet: Snapshot, site: int, burst_rps: float, state: Settled) -> float:
    """The cost at which the links below it carry the burst. Each round leaves out those that are above it."""
    level_s = np.inf
    while True:
        width = volume = 0.0
        for k in range(fleet.peers.shape[1]):
            if state.room_rps[site, k] > 0 and state.away_s[site, k] <= level_s:
                slope = state.room_rps[site, k] / _service_s(fleet, fleet.peers[site, k])
                width, volume = width + slope, volume + slope * state.away_s[site, k]
        lower_s = (burst_rps + volume) / width * (1 + 1e-12) if width > 0 else 0.0
        if lower_s >= level_s:
            return level_s
        level_s = lower_s


@step
def _queue(
    fleet: Snapshot, site: int, is_guarded: bool, inbound_rps: float, pull: float, tails: Floats, state: Settled
) -> float:
    """Step the site towards its best guard, and return how far off it was.

    Own requests that the links could not carry must stay, as inbound ones do. The chain has exponential times, so
    costs beyond one service time go into it, and come out of it, scaled by the wait factor.
    """
    capacity_rps, workers, factor = fleet.capacity_rps[site], fleet.workers[site], fleet.wait_factor[site]
    service_s, away_s, carried_rps = _service_s(fleet, site), 0.0, 0.0
    for k in range(fleet.peers.shape[1]):
        away_s += state.shares[site, k] * state.away_s[site, k]
        carried_rps += fleet.link_rps[site, k] * (state.room_rps[site, k] > 0)
    away_s = min(away_s, service_s) + max(away_s - service_s, 0) / factor if carried_rps > 0 else _NO_WAY_S
    own_rps = min(fleet.demand_rps[site], carried_rps, fleet.uplink_rps[site]) * is_guarded
    staying_rps = inbound_rps + fleet.demand_rps[site] - (own_rps if is_guarded else state.overflow_rps[site])
    staying_rps = min(max(staying_rps, 0), FULL * capacity_rps)
    highest, nudge_rps = fleet.queue_limit[site], _NUDGE * capacity_rps
    guard, cost, away = best_guard(own_rps, staying_rps, capacity_rps, workers, away_s, highest, tails)
    more = best_guard(own_rps, staying_rps + nudge_rps, capacity_rps, workers, away_s, highest, tails)[1]
    busy = (staying_rps + own_rps * (1 - away)) * service_s
    state.guards[site], state.in_flight[site] = guard, busy + (cost - own_rps * away * away_s - busy) * factor
    marginal_s = (more - cost) / nudge_rps
    marginal_s = min(marginal_s, service_s) + max(marginal_s - service_s, 0) * factor
    moved = abs(marginal_s - state.marginal_s[site]) / (marginal_s + state.marginal_s[site]) * (1 - FULL)
    state.marginal_s[site] += (marginal_s - state.marginal_s[site]) * pull
    if is_guarded:
        moved = max(moved, abs(own_rps * away - state.overflow_rps[site]) / capacity_rps)
        state.overflow_rps[site] += (own_rps * away - state.overflow_rps[site]) * pull
    return float(moved)
