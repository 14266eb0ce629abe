"""When each peer's window opens, and how many forwards it holds. The site's agent narrows it to what the links carry.

A window follows the line on which a request would wait as long at the peer as at home. A site knows only its own
forwards there, so the peer's other requests are estimated.
"""

import numpy as np

from edgesteer_controller.live.estimation.snapshot import Snapshot, by_row, ratio
from edgesteer_controller.live.planning.decision import Windows
from edgesteer_controller.live.planning.settle import Settled
from edgesteer_controller.problem.data import Floats, Ints

_MOST = 10**6
_LEAST_WEIGHT = 2e-4  # two of a proxy's weights: enough to keep a peer in reach once its window opens
_REPORT_AGE = 0.5  # slots, on average while a plan is in force
_LEAST_UNMOVED = 0.5  # of a peer's usual other requests. At a quiet one the rest give way, since it has a guard too
_HANDED_OVER = 2  # service times of a lasting queue, which keep a peer busy. More would only hold up its own devices


def windows(snapshot: Snapshot, settled: Settled, slot_s: float) -> tuple[Ints, Windows]:
    """Each site's guard, which is where its first window opens, and its windows."""
    peers = snapshot.peers
    lasting = _lasting(snapshot, slot_s)
    others = _other_requests(snapshot, settled, lasting)
    in_transit = settled.room_rps * snapshot.delay_s / snapshot.dispersion[:, None]  # a batch arrives all at once
    size = snapshot.workers[peers] - others + in_transit
    growth = ratio(np.minimum(snapshot.ramped_rps[peers], snapshot.link_rps), snapshot.capacity_rps[:, None])
    opens_at = _worthwhile_at(snapshot, settled) + ratio(np.maximum(1 - size, 0), growth)
    opens = _whole(np.where(snapshot.link_rps > 0, opens_at, _MOST), 0)
    guards = np.minimum(opens.min(axis=1), settled.guards)
    growth *= np.minimum(_HANDED_OVER * snapshot.workers / (snapshot.in_flight * lasting + 1e-9), 1)[:, None]
    limit = np.where(
        (snapshot.ramped_rps < snapshot.capacity_rps)[peers],
        settled.room_rps * snapshot.service_s[peers],
        snapshot.inbound_limit[peers] - others,
    )
    return guards, Windows(
        opens - guards[:, None], _whole(size, 1), np.minimum(growth, _MOST).round(2), _whole(limit + in_transit, 1)
    )


def weights(snapshot: Snapshot, settled: Settled, slot_s: float) -> Floats:
    """Among open windows, quick and single requests follow the shares. Slow ones and batches are spread by speed."""
    is_open = snapshot.link_rps > 0
    speeds = by_row(np.minimum(snapshot.ramped_rps[snapshot.peers], snapshot.link_rps))
    mixed = speeds + (settled.shares - speeds) * ((1 - _lasting(snapshot, slot_s)) / snapshot.dispersion)[:, None]
    return by_row(np.maximum(mixed, _LEAST_WEIGHT) * is_open)


def _lasting(snapshot: Snapshot, slot_s: float) -> Floats:
    """How much of each site's reported queue is still there while the plan is in force."""
    queued = np.maximum(snapshot.in_flight, snapshot.workers).astype(np.float64)
    lasting: Floats = np.exp(-_REPORT_AGE * slot_s * ratio(snapshot.capacity_rps, queued))
    return lasting


def _worthwhile_at(snapshot: Snapshot, settled: Settled) -> Floats:
    """The number in flight at home from which a free worker at the peer is worth the way and the price.

    That is where the request itself gains by it, or sooner where the guard shows that those behind it do.
    """
    capacity_rps, peers = snapshot.capacity_rps[:, None], snapshot.peers
    longer_s = settled.away_s - settled.marginal_s[peers] + snapshot.service_s[peers] - snapshot.service_s[:, None]
    for_itself = snapshot.workers[:, None] + np.maximum(
        longer_s * capacity_rps + 0.5 - snapshot.wait_factor[:, None], 0
    )
    usual_s = (settled.shares * settled.away_s).sum(axis=1, keepdims=True)
    for_all = settled.guards[:, None] + np.maximum(settled.away_s - usual_s, 0) * capacity_rps
    count: Floats = np.minimum(for_itself, for_all)
    return count


def _other_requests(snapshot: Snapshot, settled: Settled, lasting: Floats) -> Floats:
    """Those that the peer has reported, as far as they outlast the report, and otherwise its usual ones."""
    peers, forwarded_rps = snapshot.peers, settled.overflow_rps[:, None] * settled.shares
    unmoved = np.maximum(ratio(snapshot.demand_rps, snapshot.capacity_rps), _LEAST_UNMOVED) * settled.in_flight
    usual = unmoved[peers] * (1 - ratio(forwarded_rps, snapshot.load_rps(forwarded_rps)[peers]))
    others: Floats = usual + (snapshot.in_flight[peers] - snapshot.forwards - usual) * lasting[peers]
    return np.maximum(others, 0)


def _whole(counts: Floats, least: int) -> Ints:
    whole: Ints = np.clip(np.rint(counts), least, _MOST).astype(np.int64)
    return whole
