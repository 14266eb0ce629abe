"""Where a site's overflow should go."""

import numpy as np

from edgesteer_controller.live.planning.fleet import Fleet, by_row
from edgesteer_controller.problem import Floats

# Overflow comes in bursts, and demand can jump within a slot. So beside the solver's flows, every site is given a way
# out for a surge of this part of its capacity.
_SURGE = 0.5
# A peer that is worse by this many service times gets 1/e as much of that surge, for the same spare capacity.
_TOLERANCE = 1.0
_LEAST_SPARE = 0.02


def spill_shares(fleet: Fleet, forwarded_rps: Floats, penalty_s: Floats) -> Floats:
    """The solver's flows, plus a surge spread over the peers that are near, cheap and have room."""
    is_open = fleet.room_rps > 0
    spare_rps = np.maximum(fleet.offered_rps - fleet.load_rps(forwarded_rps), _LEAST_SPARE * fleet.offered_rps)
    spare_rps = np.clip(fleet.room_rps - forwarded_rps, 0, spare_rps[fleet.peers])
    peer_service_s = fleet.service_s[fleet.peers]
    total_s = fleet.delay_s + penalty_s + peer_service_s
    behind_s = total_s - np.where(is_open, total_s, total_s.max()).min(axis=1, keepdims=True)
    usual_service_s = (by_row(spare_rps) * peer_service_s).sum(axis=1, keepdims=True)
    appeal = spare_rps * np.exp(-np.clip(behind_s / (_TOLERANCE * usual_service_s + 1e-9), 0, 50))
    surge_rps = _SURGE * np.maximum(fleet.capacity_rps, 1e-9 + fleet.demand_rps * (fleet.capacity_rps == 0))
    return by_row(forwarded_rps + surge_rps[:, None] * by_row(appeal))
