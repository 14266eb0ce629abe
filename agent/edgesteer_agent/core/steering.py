"""From the plan, and from what only this site knows, to the routing for its proxy.

A service is in one of three states:

- `local`: there never was a plan, or the plan is a shadow. Everything stays.
- `plan`: the last plan is fresh, and is followed.
- `fallback`: it has expired, or was kept from before a restart. Local first, with overflow to the last known peers.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from edgesteer_agent.capacity.source import Capacity
from edgesteer_agent.routing import SCALE, Routing, whole_weights
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Health, Peer, Plan

Resolve = Callable[[Address], Address | None]

_FALLBACK_GUARD_PER_WORKER = 1.5
_FALLBACK_UTILISATION = 0.8
_TRICKLE_RPS = 2.0
_MAX_TRICKLE = 0.05
_LIMIT_PER_WORKER_UNLEARNED = 100
_MIN_LIMIT_PER_WORKER = 4
_MAX_LIMIT = 15_000


@dataclass(frozen=True)
class Situation:
    """What the site sees of one service. `up` has the proxy's verdict on each peer that it checks.

    `max_queued` is how many requests the service finishes in `max_wait`, or 0 while that is unknown.
    """

    replicas: tuple[Address, ...]
    health: Health
    capacity: Capacity
    max_queued: float
    arrival_rps: float
    up: Mapping[str, bool]
    leaving: bool


def fallback(plan: Plan, seen: Situation) -> Plan:
    """What to do once `plan` has expired: assume nothing about demand. An operator's drain or pause still holds."""
    if plan.mode != "steer":
        return plan
    workers, capacity_rps = seen.capacity
    guard = math.ceil(workers * _FALLBACK_GUARD_PER_WORKER)
    if plan.guard is not None:
        guard = min(max(plan.guard, workers), 4 * guard)
    peers = {name: replace(peer, share=(peer.share + peer.failover_weight) / 2) for name, peer in plan.peers.items()}
    fits = _FALLBACK_UTILISATION * capacity_rps / max(seen.arrival_rps, 1e-9) if capacity_rps else plan.unguarded_share
    return replace(plan, local_share=1.0, unguarded_share=round(min(fits, 1), 2), guard=guard, peers=peers)


def route(plan: Plan | None, seen: Situation, resolve: Resolve) -> Routing:
    replicas = tuple(map(resolve, seen.replicas))
    upstream = next(filter(None, replicas), None)
    limit = _limit(max(seen.capacity.workers, 1), seen.max_queued)
    accepting = seen.health != "failing" and not seen.leaving
    if plan is None or plan.mode == "shadow":
        return Routing(upstream, limit, accepting=accepting, replicas=replicas)
    peers = {name: address for name, peer in plan.peers.items() if (address := resolve(Address(peer.address)))}
    usable = {name: plan.peers[name] for name in peers if seen.up.get(name, True)}
    guard = plan.guard if usable else None
    most = {"up": 1.0, "failing": _trickle(seen.arrival_rps)}.get(seen.health, 0.0)
    local_share, unguarded_share = (
        min(share, most) if usable else 1.0 for share in (plan.local_share, plan.unguarded_share)
    )
    return Routing(
        upstream,
        limit,
        local_share=round(local_share * SCALE),
        unguarded_share=round(unguarded_share * SCALE),
        guard=None if guard is None else min(guard, limit),
        peers=peers,
        weights=_weights(usable),
        accepting=accepting and plan.mode != "drain",
        steered=True,
        replicas=replicas,
    )


def _weights(peers: Mapping[str, Peer]) -> dict[str, int]:
    """The share of a peer that is down goes to the others by their reserve, so that it swamps none of them."""
    lost = 1 - sum(peer.share for peer in peers.values())
    failover_weight = sum(peer.failover_weight for peer in peers.values())
    if lost < 0.5 / SCALE:
        return whole_weights({name: peer.share for name, peer in peers.items()})
    parts = {
        name: peer.failover_weight / failover_weight if failover_weight else 1 / len(peers)
        for name, peer in peers.items()
    }
    return whole_weights({name: peer.share + lost * parts[name] for name, peer in peers.items()})


def _trickle(arrival_rps: float) -> float:
    """The share that shows when a failing service is well again."""
    return round(min(_TRICKLE_RPS / max(arrival_rps, 1), _MAX_TRICKLE), 3) or 0.001


def _limit(workers: int, max_queued: float) -> int:
    limit = workers + max_queued if max_queued else workers * _LIMIT_PER_WORKER_UNLEARNED
    two_digits = int(float(f"{limit:.2g}"))  # so that the routing does not change with every reading
    return min(max(two_digits, workers * _MIN_LIMIT_PER_WORKER), _MAX_LIMIT)
