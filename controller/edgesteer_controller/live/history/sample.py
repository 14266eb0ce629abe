"""One service over one step of time, and the mean of several steps."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Self

import msgspec

from edgesteer_controller.live.view import ServiceView

_DIGITS = 1000  # rates are kept in thousandths, as whole numbers, which pack far smaller than floats


class StepFigures(msgspec.Struct):
    """Means over the step; None where there was nothing to measure or to predict."""

    arrival_rps: float
    failed_rps: float
    spend_per_s: float
    budget_per_s: float | None = None
    predicted_spend_per_s: float | None = None
    latency_s: float | None = None
    predicted_latency_s: float | None = None
    unsteered_latency_s: float | None = None


class SiteStep(NamedTuple):
    """One site over the step."""

    arrival_rps: float
    capacity_rps: float
    workers: int


class Sample(NamedTuple):
    """`slots` counts the slots that went into it, and `loads` is by the site's name."""

    slots: int
    figures: StepFigures
    loads: dict[str, SiteStep]

    @classmethod
    def of(cls, view: ServiceView) -> Self:
        predicted = view.prediction
        figures = StepFigures(
            arrival_rps=_plain(sum(site.arrival_rps for site in view.sites)) or 0.0,
            failed_rps=_plain(sum(site.failed_rps for site in view.sites)) or 0.0,
            spend_per_s=_plain(view.spend_per_s) or 0.0,
            budget_per_s=_plain(view.budget.per_s),
            predicted_spend_per_s=_plain(predicted.spend_per_s if predicted else None),
            latency_s=_plain(view.latency_s),
            predicted_latency_s=_plain(predicted.latency_s if predicted else None),
            unsteered_latency_s=_plain(predicted.unsteered_latency_s if predicted else None),
        )
        loads = {str(site.name): SiteStep(site.arrival_rps, site.capacity_rps, site.workers) for site in view.sites}
        return cls(1, figures, loads)


def mean_of(samples: Sequence[Sample]) -> Sample:
    """A site that is missing from a sample had no arrivals and no capacity then."""
    if len(samples) == 1:
        return samples[0]
    slots = sum(sample.slots for sample in samples)
    loads: dict[str, SiteStep] = defaultdict(lambda: SiteStep(0, 0, 0))
    for sample in samples:
        share = sample.slots / slots
        for name, (arrival_rps, capacity_rps, workers) in sample.loads.items():
            so_far = loads[name]
            loads[name] = SiteStep(
                so_far[0] + share * arrival_rps, so_far[1] + share * capacity_rps, workers or so_far[2]
            )
    return Sample(slots, mean_figures([(sample.slots, sample.figures) for sample in samples]), dict(loads))


def mean_figures(parts: Sequence[tuple[int, StepFigures]]) -> StepFigures:
    """Each part counts by its slots, and a latency by its requests too."""

    def mean(key: str) -> float | None:
        by_requests = key.endswith("latency_s")
        known = [
            (slots * (max(figures.arrival_rps, 1e-9) if by_requests else 1), value)
            for slots, figures in parts
            if (value := getattr(figures, key)) is not None
        ]
        return sum(weight * value for weight, value in known) / sum(weight for weight, _ in known) if known else None

    means = {key: mean(key) for key in StepFigures.__struct_fields__}
    if any(each.predicted_latency_s is not None and each.unsteered_latency_s is None for _, each in parts):
        means["unsteered_latency_s"] = None  # for part of the step it had no bound
    return msgspec.convert(means, StepFigures)


def pack_loads(loads: dict[str, SiteStep]) -> bytes:
    columns = (
        list(loads),
        [round(load.arrival_rps * _DIGITS) for load in loads.values()],
        [round(load.capacity_rps * _DIGITS) for load in loads.values()],
        [int(load.workers) for load in loads.values()],
    )
    return zlib.compress(msgspec.msgpack.encode(columns))


def unpack_loads(data: bytes) -> dict[str, SiteStep]:
    columns = msgspec.msgpack.decode(zlib.decompress(data), type=tuple[list[str], list[int], list[int], list[int]])
    return {
        name: SiteStep(arrivals / _DIGITS, capacity / _DIGITS, workers)
        for name, arrivals, capacity, workers in zip(*columns, strict=True)
    }


def _plain(number: float | None) -> float | None:
    """Not NumPy's kind, nor a setting's."""
    return None if number is None else float(number)
