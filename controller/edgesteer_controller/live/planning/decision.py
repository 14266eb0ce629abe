"""What is decided for one service in one slot, and what should follow from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgesteer_controller.live.estimation.snapshot import Snapshot, ratio
from edgesteer_controller.problem.data import Floats, Ints, Problem
from edgesteer_controller.problem.model import queue_length

NO_GUARD = -1


class Windows(NamedTuple):
    """For each link, the fields of its `WindowPlan`."""

    after: Ints
    size: Ints
    growth: Floats
    limit: Ints


@dataclass(frozen=True)
class Decision:
    """`shares` splits what each site forwards. `saturated` has the sites with more than they can serve."""

    local_share: Floats
    unguarded_share: Floats
    guards: Ints
    shares: Floats
    windows: Windows | None
    forwarded_rps: Floats
    latency_s: float
    spend_per_s: float
    price_s: float
    saturated: Ints
    problem: Problem


def latency_by_weights(snapshot: Snapshot, forwarded_rps: Floats) -> float:
    """The mean latency if these rates are split off at random, and each site is an M/M/c queue."""
    busy = np.minimum(ratio(snapshot.load_rps(forwarded_rps), snapshot.capacity_rps), 1)
    waiting = [
        queue_length(max(int(workers), 1), float(part)) for workers, part in zip(snapshot.workers, busy, strict=True)
    ]
    return latency_s(snapshot, forwarded_rps, np.add(busy * snapshot.workers, waiting, dtype=np.float64))


def latency_s(snapshot: Snapshot, forwarded_rps: Floats, in_flight: Floats) -> float:
    """By Little's law."""
    return float((in_flight.sum() + (forwarded_rps * snapshot.delay_s).sum()) / max(snapshot.demand_rps.sum(), 1e-9))
