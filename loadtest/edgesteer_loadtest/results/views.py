"""The tables of an experiment, as text. The terminal and the HTML report show the same ones."""

from collections.abc import Iterable

from edgesteer_common.reporting.report_page import Table
from edgesteer_loadtest.policies import REFERENCE
from edgesteer_loadtest.results.summary import Ratios, Results, Row

# Table II of Li, Zhang, Sun, Wang and Lei: mean latency on their testbed.
_PAPER_MS = {"edgesteer": 33, "load-based": 41, "least-connections": 43, "round-robin": 49, "direct": 62}
_PAPER_PLANT = "testbed"


def number(value: float | None, form: str = ".1f") -> str:
    return "–" if value is None else format(value, form)


def plant_table(results: Results, plant: str) -> Table:
    rows = [row for row in results.summary if row.plant == plant]
    header = ["policy", "asked/s", "reached/s", "mean ms", "p50 ms", "p99 ms", "failed", "forwarded", "spend/s"]
    cells = [_cells(row) for row in rows]
    if any(row.dispatcher_mean_ms for row in rows):
        header.append("dispatcher ms")
        for line, row in zip(cells, rows, strict=True):
            line.append(_dispatcher_ms(row))
    description = results.setup.plants[plant]
    return Table(header, cells, f"{plant}: {description}" if description else plant)


def comparison_tables(results: Results) -> list[Table]:
    """Those that the chosen plants and policies can fill."""
    tables = [_dispatcher_table(results), _ratio_table(results), _paper_table(results), _budget_table(results)]
    return [table for table in tables if table.rows]


def _cells(row: Row) -> list[str]:
    return [
        row.policy,
        number(row.asked_per_s, ".0f"),
        number(row.reached_per_s, ".0f"),
        _with_spread(row.mean_ms, row.mean_spread_ms),
        number(row.p50_ms),
        _with_spread(row.p99_ms, row.p99_spread_ms),
        _failed([row]),
        number(row.forwarded_share, ".1%"),
        number(row.spend_per_s),
    ]


def _with_spread(value: float | None, spread: float | None) -> str:
    return number(value) + ("" if spread is None else f" ±{spread:.1f}")


def _failed(rows: Iterable[Row]) -> str:
    """Latencies are of the requests that succeeded, so every table that shows them shows this too."""
    rows = list(rows)
    errors, requests = sum(row.errors for row in rows), sum(row.requests for row in rows)
    return f"{errors} ({_percent(errors / requests)})" if errors else "0"


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "<0.1%"


def _dispatcher_ms(row: Row) -> str:
    failed = row.dispatcher_failed_share
    return number(row.dispatcher_mean_ms) + (f" ({_percent(failed)} failed)" if failed else "")


def _mean_label(results: Results) -> str | None:
    count = len(results.setup.plants_with_round_trips)
    return f"geometric mean of {count} with round trips" if count > 1 else None


def _rows_in_mean(results: Results, policy: str) -> list[Row]:
    plants = results.setup.plants_with_round_trips
    return [row for row in results.summary if row.policy == policy and row.plant in plants]


def _dispatcher_table(results: Results) -> Table:
    rows = []
    for policy in dict.fromkeys(row.policy for row in results.summary):
        rows += [
            [
                policy,
                row.plant,
                _failed([row]),
                number(row.mean_ms),
                _dispatcher_ms(row),
                number(row.dispatcher_ratio, ".2f"),
            ]
            for row in results.summary
            if row.policy == policy and row.dispatcher_mean_ms
        ]
        if (label := _mean_label(results)) and (mean := results.dispatcher_geometric_means.get(policy)):
            rows.append([policy, label, _failed(_rows_in_mean(results, policy)), "", "", f"{mean:.2f}"])
    header = ["policy", "plant", "failed", "mean ms", "dispatcher ms", "ratio"]
    return Table(header, rows, "Mean latency beside the all-seeing dispatcher's, which is simulated and has no proxy")


def _ratio_table(results: Results) -> Table:
    def cells(policy: str, plant: str, ratios: Ratios, ours: list[Row]) -> list[str]:
        plants = {row.plant for row in ours}
        theirs = (row for row in results.summary if row.policy == REFERENCE and row.plant in plants)
        figures = (number(ratio, ".2f") for ratio in (ratios.mean, ratios.p99, ratios.forwards))
        return [policy, plant, *figures, _failed(ours), _failed(theirs)]

    rows = []
    for policy in dict.fromkeys(row.policy for row in results.summary if row.policy != REFERENCE):
        rows += [
            cells(policy, row.plant, row.ratios, [row])
            for row in results.summary
            if row.policy == policy and row.ratios
        ]
        if (label := _mean_label(results)) and policy in results.geometric_means:
            rows.append(cells(policy, label, results.geometric_means[policy], _rows_in_mean(results, policy)))
    header = ["policy", "plant", "mean", "p99", "forwards", "failed", "reference failed"]
    return Table(header, rows, f"Ratios to {REFERENCE}, the reference; under 1 is better")


def _paper_table(results: Results) -> Table:
    here_ms = {row.policy: row.mean_ms for row in results.summary if row.plant == _PAPER_PLANT and row.mean_ms}
    failed = {row.policy: _failed([row]) for row in results.summary if row.plant == _PAPER_PLANT}
    ours_ms, theirs_ms = here_ms.pop("edgesteer", None), _PAPER_MS["edgesteer"]
    rows = [
        [
            policy,
            failed[policy],
            number(here_ms[policy]),
            f"{ours_ms / here_ms[policy]:.2f}",
            str(ms),
            f"{theirs_ms / ms:.2f}",
        ]
        for policy, ms in _PAPER_MS.items()
        if ours_ms and policy in here_ms
    ]
    header = ["policy", "failed", "mean ms", "edgesteer's ratio", "paper's ms", "paper's ratio"]
    caption = f"The testbed beside the paper's, where its scheme took {theirs_ms} ms"
    if failed.get("edgesteer", "0") != "0":
        caption += f". Requests that failed under edgesteer: {failed['edgesteer']}"
    return Table(header, rows, caption)


def _budget_table(results: Results) -> Table:
    allowed = (results.setup.budget_per_s or 0) * (results.setup.budget_period_s or 0)
    rows = [
        [
            run.plant,
            run.policy,
            str(run.seed),
            str(run.total.errors),
            ", ".join(map(str, run.forwards_per_period)),
            ", ".join(number(forwards / allowed if allowed else None, ".2f") for forwards in run.forwards_per_period),
        ]
        for run in results.runs
        if run.forwards_per_period
    ]
    caption = f"Forwards in each whole budget period, counted at the client; the budget allows {allowed:g}"
    return Table(["plant", "policy", "seed", "failed", "forwards", "of budget"], rows, caption)
