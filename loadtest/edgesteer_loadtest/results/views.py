"""The tables of an experiment, as text. The terminal and the HTML report show the same ones."""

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
    header = ["policy", "asked/s", "reached/s", "mean ms", "p50 ms", "p99 ms", "errors", "forwarded", "spend/s"]
    description = results.setup.plants[plant]
    return Table(header, [_cells(row) for row in rows], f"{plant}: {description}" if description else plant)


def comparison_tables(results: Results) -> list[Table]:
    """Those that the chosen plants and policies can fill."""
    tables = [_ratio_table(results), _paper_table(results), _budget_table(results)]
    return [table for table in tables if table.rows]


def _cells(row: Row) -> list[str]:
    return [
        row.policy,
        number(row.asked_per_s, ".0f"),
        number(row.reached_per_s, ".0f"),
        _with_spread(row.mean_ms, row.mean_spread_ms),
        number(row.p50_ms),
        _with_spread(row.p99_ms, row.p99_spread_ms),
        str(row.errors),
        number(row.forwarded_share, ".1%"),
        number(row.spend_per_s),
    ]


def _with_spread(value: float | None, spread: float | None) -> str:
    return number(value) + ("" if spread is None else f" ±{spread:.1f}")


def _ratio_table(results: Results) -> Table:
    def cells(policy: str, plant: str, ratios: Ratios) -> list[str]:
        return [policy, plant, *(number(ratio, ".2f") for ratio in (ratios.mean, ratios.p99, ratios.forwards))]

    rows = []
    count = len(results.setup.plants_with_round_trips)
    for policy in dict.fromkeys(row.policy for row in results.summary if row.policy != REFERENCE):
        rows += [cells(policy, row.plant, row.ratios) for row in results.summary if row.policy == policy and row.ratios]
        if count > 1 and policy in results.geometric_means:
            rows.append(cells(policy, f"geometric mean of {count} with round trips", results.geometric_means[policy]))
    return Table(["policy", "plant", "mean", "p99", "forwards"], rows, f"Ratios to {REFERENCE}; under 1 is better")


def _paper_table(results: Results) -> Table:
    here_ms = {row.policy: row.mean_ms for row in results.summary if row.plant == _PAPER_PLANT and row.mean_ms}
    ours_ms, theirs_ms = here_ms.pop("edgesteer", None), _PAPER_MS["edgesteer"]
    rows = [
        [policy, number(here_ms[policy]), f"{ours_ms / here_ms[policy]:.2f}", str(ms), f"{theirs_ms / ms:.2f}"]
        for policy, ms in _PAPER_MS.items()
        if ours_ms and policy in here_ms
    ]
    header = ["policy", "mean ms", "edgesteer's ratio", "paper's ms", "paper's ratio"]
    return Table(header, rows, f"The testbed beside the paper's, where its scheme took {theirs_ms} ms")


def _budget_table(results: Results) -> Table:
    allowed = (results.setup.budget_per_s or 0) * (results.setup.budget_period_s or 0)
    rows = [
        [
            run.plant,
            run.policy,
            str(run.seed),
            ", ".join(map(str, run.forwards_per_period)),
            ", ".join(number(forwards / allowed if allowed else None, ".2f") for forwards in run.forwards_per_period),
        ]
        for run in results.runs
        if run.forwards_per_period
    ]
    caption = f"Forwards in each whole budget period, counted at the client; the budget allows {allowed:g}"
    return Table(["plant", "policy", "seed", "forwards", "of budget"], rows, caption)
