"""From the plan, and from what only this site knows, to the routing for its proxy.

A service is in one of three states:

- `local`: there never was a plan, or the plan is a shadow. Everything stays.
- `plan`: the last plan is fresh, and is followed.
- `fallback`: it has expired, or was kept from before a restart. Local first, with overflow to the last known peers.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from dataclasses import replace as changed

from msgspec.structs import replace

from edgesteer_agent.capacity.source import Capacity
from edgesteer_agent.core.bandwidth import LinkRates
from edgesteer_agent.core.limits import QueueLimits
from edgesteer_agent.core.meter import Meter
from edgesteer_agent.core.windows import Forwards, beside, peer_windows, site_window
from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import SCALE, Routing, whole_weights
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Health, Peer, Plan

Resolve = Callable[[Address], Address | None]

_GUARD_PER_WORKER = 1.5  # the best fixed guard over the mild plants
_FALLBACK_UTILISATION = 0.8


@dataclass(frozen=True)
class Situation:
    """What the site sees of one service."""

    health: Health
    capacity: Capacity
    limits: QueueLimits
    meter: Meter
    rates: LinkRates
    forwards: Forwards
    now: float


def fallback(plan: Plan, seen: Situation) -> Plan:
    """What to do once `plan` has expired: assume nothing about demand. An operator's drain or pause still holds."""
    if plan.mode != "steer":
        return plan
    workers, capacity_rps = seen.capacity.workers, seen.capacity.rps
    guard = math.ceil(workers * _GUARD_PER_WORKER)
    if plan.guard is not None:
        guard = min(max(plan.guard, workers), 4 * guard)
    peers = {
        name: replace(peer, share=(peer.share + peer.failover_weight) / 2, window=None)
        for name, peer in plan.peers.items()
    }
    arrival_rps = max(seen.meter.arrival_rps, 1e-9)
    fits = _FALLBACK_UTILISATION * capacity_rps / arrival_rps if capacity_rps else plan.unguarded_share
    return replace(plan, local_share=1.0, unguarded_share=round(min(fits, 1), 2), guard=guard, peers=peers)


def route(local: Routing, plan: Plan | None, seen: Situation, resolve: Resolve) -> Routing:
    """`local` is the routing that keeps every request here."""
    if plan is None or plan.mode == "shadow":
        return local
    peers = {name: address for name, peer in plan.peers.items() if (address := resolve(Address(peer.address)))}
    steered = changed(local, peers=peers, accepting=local.accepting and plan.mode != "drain", steered=True)
    reachable = {name: plan.peers[name] for name in peers if seen.meter.reading.up.get(name, True)}
    usable = {name: peer for name, peer in reachable.items() if name not in seen.meter.outliers.ejected}
    if seen.health in ("down", "absent") or plan.mode == "drain":
        usable = usable or reachable  # never take out the last sites that may serve
    if usable:
        stays = seen.health == "up"
        steered = changed(
            _guarded(steered, plan, usable, seen),
            local_share=round(plan.local_share * SCALE) * stays,
            unguarded_share=round(plan.unguarded_share * SCALE) * stays,
            weights=_weights(usable),
        )
    return steered if plan.mode == "pause" else _with_trial(steered, reachable, plan.mode == "steer", seen)


def _guarded(routing: Routing, plan: Plan, peers: Mapping[str, Peer], seen: Situation) -> Routing:
    if plan.guard is None:
        return routing
    meter, guard = seen.meter, min(plan.guard, seen.limits.own)
    if seen.capacity.may_do_more and guard >= seen.capacity.workers:  # explore: a step up is how it can show that
        guard = max(guard, math.ceil(seen.capacity.workers * _GUARD_PER_WORKER))
    windows = peer_windows({name: peer.window for name, peer in peers.items()}, guard, seen.rates, seen.forwards)
    idle = meter.idle(LOCAL)
    return changed(
        routing,
        guard=guard + idle,
        windows={name: beside(window, idle, meter.idle(name)) for name, window in windows.items()},
        site_window=beside(site_window(guard, seen.rates, seen.forwards), idle, sum(map(meter.idle, routing.peers))),
    )


def _with_trial(routing: Routing, peers: Mapping[str, Peer], may_stay: bool, seen: Situation) -> Routing:
    meter = seen.meter
    usable = [LOCAL] * (may_stay and seen.health in ("up", "failing"))
    usable += sorted(peers, key=lambda name: -peers[name].share - peers[name].failover_weight)
    needs_help = meter.is_forwarding or meter.work_in_flight(LOCAL) > seen.capacity.workers
    trial = meter.outliers.trial(usable, meter.arrival_rps, needs_help, seen.now)
    if trial is None:
        return routing
    share = math.ceil(trial.share * SCALE)
    if trial.destination != LOCAL:
        return changed(routing, trial_peer=trial.destination, trial_share=share)
    return changed(
        routing,
        local_share=max(routing.local_share, share),
        unguarded_share=max(routing.unguarded_share, share),
        guard=routing.guard if routing.guard is None else max(routing.guard, 1 + meter.idle(LOCAL)),
    )


def _weights(peers: Mapping[str, Peer]) -> dict[str, int]:
    """The share of a peer that is down goes to the others by their failover weights, to overload none."""
    lost = 1 - sum(peer.share for peer in peers.values())
    failover_weight = sum(peer.failover_weight for peer in peers.values())
    if lost < 0.5 / SCALE:
        return whole_weights({name: peer.share for name, peer in peers.items()})
    parts = {
        name: peer.failover_weight / failover_weight if failover_weight else 1 / len(peers)
        for name, peer in peers.items()
    }
    return whole_weights({name: peer.share + lost * parts[name] for name, peer in peers.items()})
