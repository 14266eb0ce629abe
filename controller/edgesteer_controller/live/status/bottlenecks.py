"""What keeps each site's latency from being lower."""

import numpy as np

from edgesteer_controller.live.estimation.snapshot import BUSY, Snapshot
from edgesteer_controller.live.planning.decision import Decision
from edgesteer_controller.live.view import Bottleneck


def bottlenecks(snapshot: Snapshot, decision: Decision) -> list[Bottleneck | None]:
    """A busy site is limited by the budget if the price keeps its queue at least one request longer, and else by its
    links if they are busy too, or slower than its service. None is for a site with no service and no such limit."""
    is_open = snapshot.link_rps > 0
    is_busy = (snapshot.demand_rps > BUSY * snapshot.capacity_rps) & is_open.any(axis=1)
    cheapest = np.where(is_open, snapshot.cost, snapshot.cost.max()).min(axis=1)
    by_budget = is_busy & (decision.price_s * cheapest * snapshot.capacity_rps > 1)
    carried_rps = np.minimum(snapshot.link_rps.sum(axis=1), snapshot.uplink_rps)
    is_narrow = (decision.forwarded_rps.sum(axis=1) > BUSY * carried_rps) | (carried_rps * snapshot.service_s < 1) & (
        snapshot.capacity_rps > 0
    )
    return [
        "budget" if budget else "link" if link else "service" if serves else None
        for budget, link, serves in zip(by_budget, is_busy & is_narrow, snapshot.capacity_rps > 0, strict=True)
    ]
