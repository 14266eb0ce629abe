"""The history of one service as the points of a chart."""

import math
from dataclasses import dataclass
from itertools import groupby

import msgspec

from edgesteer_controller.live.history.archive import RINGS, Archive, ring_for
from edgesteer_controller.live.history.sample import mean_figures

MAX_POINTS = 360


@dataclass(frozen=True)
class Point:
    """Means over the step that starts at `unix_s`. The `predicted` and `unsteered` figures come from the model."""

    unix_s: int
    arrival_rps: float
    failed_rps: float
    spend_per_s: float
    budget_per_s: float | None
    predicted_spend_per_s: float | None
    latency_s: float | None
    predicted_latency_s: float | None
    unsteered_latency_s: float | None


@dataclass(frozen=True)
class Series:
    """Oldest first. A step in which the controller did not run has no point."""

    step_s: int
    until_unix_s: float
    points: list[Point]


def series(archive: Archive, service: str, span_s: float, now: float) -> Series:
    ring = ring_for(span_s)
    if ring != RINGS[0]:
        archive.roll_up(service)
    step_s = ring.step_s * math.ceil(span_s / ring.step_s / MAX_POINTS)
    steps = groupby(archive.figures(service, ring, now - span_s, now), key=lambda row: row[0] // step_s * step_s)
    means = ((unix_s, mean_figures([row[1:] for row in rows])) for unix_s, rows in steps)
    return Series(step_s, now, [Point(unix_s, **msgspec.structs.asdict(mean)) for unix_s, mean in means])
