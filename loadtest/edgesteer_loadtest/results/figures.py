"""Boil the samples of one run down to its figures."""

import math
from itertools import pairwise

import msgspec
import numpy as np

from edgesteer_loadtest.load.job import GRPC_STATUS_BASE, NO_ANSWER, Job, SiteLoad
from edgesteer_loadtest.results.samples import Floats, Samples

PERCENTILES = (1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 85, 90, 93, 95, 97, 98, 99, 99.5, 99.9)
_MAX_TIMELINE_POINTS = 300
_LATE_LIMIT_MS = 5.0


class Figures(msgspec.Struct):
    """Latencies are of the requests that succeeded. None stands for what cannot be known."""

    requests: int
    asked_per_s: float | None
    reached_per_s: float
    mean_ms: float | None
    p50_ms: float | None
    p99_ms: float | None
    errors: int
    error_p99_ms: float | None
    forwards: int | None
    forwarded_share: float | None
    spend_per_s: float | None


class TrialResult(msgspec.Struct):
    """The timeline takes in the warm-up; all else leaves it out."""

    plant: str
    policy: str
    seed: int
    total: Figures
    sites: dict[str, Figures]
    errors_by_status: dict[str, int]
    late_p99_ms: float | None
    timeline_s: list[float]
    timeline_mean_ms: list[float | None]
    percentiles_ms: list[float | None]
    forwards_per_period: list[int] = []
    stand_ins_late_p99_ms: float | None = None

    def warnings(self) -> list[str]:
        found = []
        late_ms, what = max(
            (self.late_p99_ms or 0, "1% of requests were sent"),
            (self.stand_ins_late_p99_ms or 0, "for 1% of the time, stand-ins and links ran"),
        )
        if late_ms > _LATE_LIMIT_MS:
            found.append(
                f"the machine was the bottleneck: {what} {late_ms:.0f} ms or more late, "
                "which counts as latency. Stop other work, or lower the load."
            )
        if self.total.errors:
            causes = ", ".join(f"{count} got {status}" for status, count in self.errors_by_status.items())
            found.append(f"{self.total.errors} of {self.total.requests} requests failed: {causes}.")
        return found


def measure(plant: str, policy: str, job: Job, samples: Samples, warm_up_s: float) -> TrialResult:
    assert job.duration_s
    span = (warm_up_s, job.duration_s)
    measured = samples.started(*span)
    statuses, counts = np.unique(measured.status[~measured.ok], return_counts=True)
    edges_s = np.linspace(0, job.duration_s, min(math.ceil(job.duration_s), _MAX_TIMELINE_POINTS) + 1).tolist()
    answered = samples.where(samples.ok)
    return TrialResult(
        plant=plant,
        policy=policy,
        seed=job.seed,
        total=_figures(job, job.sites, samples, *span),
        sites={
            site.name: _figures(job, [site], samples.where(samples.site == index), *span)
            for index, site in enumerate(job.sites)
        },
        errors_by_status={_status_name(status): int(count) for status, count in zip(statuses, counts, strict=True)},
        late_p99_ms=percentile_ms(measured.late_s, 99),
        timeline_s=[(from_s + to_s) / 2 for from_s, to_s in pairwise(edges_s)],
        timeline_mean_ms=[_mean_ms(answered.started(*part).latency_s) for part in pairwise(edges_s)],
        percentiles_ms=[percentile_ms(measured.latency_s[measured.ok], percent) for percent in PERCENTILES],
    )


def forwards_per_period(samples: Samples, period_s: float, end_s: float) -> list[int]:
    """Forwards in each whole period from the start of the load to `end_s`."""
    starts_s = period_s * np.arange(int(end_s / period_s + 1e-9))
    return [int(np.nansum(samples.started(start_s, start_s + period_s).forwarded)) for start_s in starts_s]


def _figures(job: Job, sites: list[SiteLoad], samples: Samples, from_s: float, to_s: float) -> Figures:
    measured = samples.started(from_s, to_s)
    latencies_s = measured.latency_s[measured.ok]
    ends_s = (samples.start_s + samples.latency_s)[samples.ok]
    asked = [job.asked_per_s(site, from_s, to_s) for site in sites]
    requests = len(measured.site)
    forwards = None if np.isnan(measured.forwarded).all() else int(np.nansum(measured.forwarded))
    return Figures(
        requests=requests,
        asked_per_s=None if None in asked else sum(filter(None, asked)),
        reached_per_s=int(np.count_nonzero((ends_s >= from_s) & (ends_s < to_s))) / (to_s - from_s),
        mean_ms=_mean_ms(latencies_s),
        p50_ms=percentile_ms(latencies_s, 50),
        p99_ms=percentile_ms(latencies_s, 99),
        errors=requests - len(latencies_s),
        error_p99_ms=percentile_ms(measured.latency_s[~measured.ok], 99),
        forwards=forwards,
        forwarded_share=None if forwards is None else forwards / requests,
        spend_per_s=None if forwards is None else forwards / (to_s - from_s),
    )


def _status_name(status: float) -> str:
    if status >= GRPC_STATUS_BASE:
        return f"gRPC status {status - GRPC_STATUS_BASE:.0f}"
    return "no answer" if status == NO_ANSWER else f"{status:.0f}"


def _mean_ms(times_s: Floats) -> float | None:
    return 1000 * float(times_s.mean()) if len(times_s) else None


def percentile_ms(times_s: Floats, percent: float) -> float | None:
    return 1000 * float(np.percentile(times_s, percent)) if len(times_s) else None
