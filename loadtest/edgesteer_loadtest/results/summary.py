"""Put runs side by side: means over repeats, their spread, and ratios to the reference and the dispatcher."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence

import msgspec

from edgesteer_loadtest.policies import REFERENCE
from edgesteer_loadtest.results.figures import TrialResult

RESULTS_VERSION = 1


class Ratios(msgspec.Struct):
    mean: float | None
    p99: float | None
    forwards: float | None


class Row(msgspec.Struct):
    """One policy on one plant. Errors are summed over repeats, spreads are standard deviations, the rest are means."""

    plant: str
    policy: str
    repeats: int
    asked_per_s: float | None
    reached_per_s: float | None
    mean_ms: float | None
    mean_spread_ms: float | None
    p50_ms: float | None
    p99_ms: float | None
    p99_spread_ms: float | None
    errors: int
    forwarded_share: float | None
    spend_per_s: float | None
    ratios: Ratios | None = None
    requests: int = 0
    failed_share: float | None = None
    dispatcher_mean_ms: float | None = None
    dispatcher_p99_ms: float | None = None
    dispatcher_failed_share: float | None = None
    dispatcher_ratio: float | None = None


class Setup(msgspec.Struct):
    """What a reader needs to run it again."""

    plants: dict[str, str]
    plants_with_round_trips: list[str]
    warm_up_s: float
    duration_s: float
    load_scale: float
    proxy: str
    budget_per_s: float | None
    budget_period_s: float | None
    machine: str
    jobs: int = 1
    protocol: str = "http"
    links: str = "relay"
    service: str | None = None


class Results(msgspec.Struct):
    version: int
    setup: Setup
    summary: list[Row]
    geometric_means: dict[str, Ratios]
    warnings: list[str]
    runs: list[TrialResult]
    dispatcher_geometric_means: dict[str, float] = {}
    dispatcher_runs: list[TrialResult] = []


def summarise(setup: Setup, runs: list[TrialResult], simulated: Sequence[TrialResult] = ()) -> Results:
    """`simulated` has the dispatcher's runs. A policy is set beside those of the seeds that it ran on itself."""
    by_seed = {(run.plant, run.seed): run for run in simulated}
    rows = [_row(repeats) for repeats in grouped(runs).values()]
    for row, repeats in zip(rows, grouped(runs).values(), strict=True):
        if all((run.plant, run.seed) in by_seed for run in repeats):
            _set_beside(row, _row([by_seed[run.plant, run.seed] for run in repeats]))
    references = {row.plant: row for row in rows if row.policy == REFERENCE}
    for row in rows:
        if reference := references.get(row.plant):
            row.ratios = Ratios(
                _ratio(row.mean_ms, reference.mean_ms),
                _ratio(row.p99_ms, reference.p99_ms),
                _ratio(row.spend_per_s, reference.spend_per_s),
            )
    means = _geometric_means(rows, setup.plants_with_round_trips)
    return Results(
        RESULTS_VERSION,
        setup,
        rows,
        means,
        warnings_of(runs),
        runs,
        _dispatcher_means(rows, setup.plants_with_round_trips),
        list(simulated),
    )


def _set_beside(row: Row, dispatcher: Row) -> None:
    row.dispatcher_mean_ms, row.dispatcher_p99_ms = dispatcher.mean_ms, dispatcher.p99_ms
    row.dispatcher_failed_share = dispatcher.failed_share
    row.dispatcher_ratio = _ratio(row.mean_ms, dispatcher.mean_ms)


def warnings_of(runs: Iterable[TrialResult]) -> list[str]:
    return [f"{run.plant}, {run.policy}, seed {run.seed}: {text}" for run in runs for text in run.warnings()]


def grouped(runs: Iterable[TrialResult]) -> dict[tuple[str, str], list[TrialResult]]:
    """The repeats of each plant and policy."""
    groups = defaultdict(list)
    for run in runs:
        groups[run.plant, run.policy].append(run)
    return groups


def mean_of(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def _spread_of(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.stdev(known) if len(known) > 1 else None


def _row(repeats: list[TrialResult]) -> Row:
    totals = [run.total for run in repeats]
    requests, errors = sum(total.requests for total in totals), sum(total.errors for total in totals)
    return Row(
        plant=repeats[0].plant,
        policy=repeats[0].policy,
        repeats=len(repeats),
        asked_per_s=mean_of(total.asked_per_s for total in totals),
        reached_per_s=mean_of(total.reached_per_s for total in totals),
        mean_ms=mean_of(total.mean_ms for total in totals),
        mean_spread_ms=_spread_of(total.mean_ms for total in totals),
        p50_ms=mean_of(total.p50_ms for total in totals),
        p99_ms=mean_of(total.p99_ms for total in totals),
        p99_spread_ms=_spread_of(total.p99_ms for total in totals),
        errors=errors,
        requests=requests,
        failed_share=_ratio(errors, requests),
        forwarded_share=mean_of(total.forwarded_share for total in totals),
        spend_per_s=mean_of(total.spend_per_s for total in totals),
    )


def _ratio(value: float | None, reference: float | None) -> float | None:
    return value / reference if value is not None and reference else None


def _geometric_means(rows: list[Row], plants: list[str]) -> dict[str, Ratios]:
    """Only for policies that have ratios on every one of `plants`, so that all are means over the same ones."""
    by_policy = defaultdict(list)
    for row in rows:
        if row.ratios and row.plant in plants:
            by_policy[row.policy].append(msgspec.structs.astuple(row.ratios))
    return {
        policy: Ratios(*map(_geometric_mean, zip(*ratios, strict=True)))
        for policy, ratios in by_policy.items()
        if len(ratios) == len(plants)
    }


def _dispatcher_means(rows: list[Row], plants: list[str]) -> dict[str, float]:
    """Over the same plants as `_geometric_means`."""
    by_policy = defaultdict(list)
    for row in rows:
        if row.dispatcher_ratio and row.plant in plants:
            by_policy[row.policy].append(row.dispatcher_ratio)
    return {
        policy: statistics.geometric_mean(ratios) for policy, ratios in by_policy.items() if len(ratios) == len(plants)
    }


def _geometric_mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    if len(known) < len(values):
        return None
    return statistics.geometric_mean(known) if all(known) else 0.0
