"""Where a site's overflow should go, and how fast a long queue may be handed over."""

import numpy as np

from edgesteer_controller.live.estimation.snapshot import Snapshot, by_row, ratio
from edgesteer_controller.problem.data import Floats, Ints

# Overflow comes in bursts, and demand can jump within a slot. So beside the solver's flows, every site is given a way
# out for a surge of this part of its capacity.
_SURGE = 0.35
# A peer that is worse by this many service times gets 1/e as much of that surge, for the same spare capacity.
_TOLERANCE = 0.6
_LEAST_SPARE = 0.02
_LONG_QUEUE = 5  # in flight for each worker
_DRAIN_SHARE = 0.9


def spill_shares(snapshot: Snapshot, forwarded_rps: Floats, penalty_s: Floats) -> Floats:
    """The solver's flows, plus a surge spread over the peers that are near, cheap and have room."""
    is_open = snapshot.link_rps > 0
    spare_rps = np.maximum(_spare_rps(snapshot, forwarded_rps), _LEAST_SPARE * snapshot.ramped_rps)
    spare_rps = np.clip(snapshot.link_rps - forwarded_rps, 0, spare_rps[snapshot.peers])
    peer_service_s = snapshot.service_s[snapshot.peers]
    total_s = snapshot.delay_s + penalty_s + peer_service_s
    behind_s = total_s - np.where(is_open, total_s, total_s.max()).min(axis=1, keepdims=True)
    usual_service_s = (by_row(spare_rps) * peer_service_s).sum(axis=1, keepdims=True)
    appeal = spare_rps * np.exp(-np.clip(behind_s / (_TOLERANCE * usual_service_s + 1e-9), 0, 50))
    surge_rps = _SURGE * np.maximum(snapshot.capacity_rps, 1e-9 + snapshot.demand_rps * (snapshot.capacity_rps == 0))
    return by_row(forwarded_rps + surge_rps[:, None] * by_row(appeal))


def eased_guards(snapshot: Snapshot, forwarded_rps: Floats, slot_s: float) -> Ints:
    """The least guard for each site that has a long queue, and 0 for the others.

    Under a low guard such a site would send everything away until its queue had drained, and swamp its peers. So its
    guard comes down no faster than they have room for.
    """
    queued = np.where(snapshot.in_flight > _LONG_QUEUE * snapshot.workers, snapshot.in_flight, 0)[:, None] * (
        snapshot.link_rps > 0
    )
    spare_rps = np.maximum(_spare_rps(snapshot, forwarded_rps), 0)
    link_rps = np.minimum((ratio(spare_rps, snapshot.inbound_rps(queued))[snapshot.peers] * queued), snapshot.link_rps)
    least: Ints = np.maximum(queued.max(axis=1) - _DRAIN_SHARE * link_rps.sum(axis=1) * slot_s, 0).astype(np.int64)
    return least


def _spare_rps(snapshot: Snapshot, forwarded_rps: Floats) -> Floats:
    """Room that a site makes by forwarding its own requests does not count: a guest there would only displace more."""
    return snapshot.ramped_rps - snapshot.demand_rps - snapshot.inbound_rps(forwarded_rps)
