"""Run an experiment's trials one after another, and present what they measured."""

import os
import platform
from collections.abc import Sequence
from pathlib import Path

import click

from edgesteer_loadtest.results import report
from edgesteer_loadtest.results.figures import TrialResult
from edgesteer_loadtest.results.summary import Results, Setup, summarise
from edgesteer_loadtest.results.views import comparison_tables, number, plant_table
from edgesteer_loadtest.rig.processes import interruptible
from edgesteer_loadtest.terminal import print_table, say, step
from edgesteer_loadtest.trial import Conditions, Trial, run_trial


def run_experiment(trials: Sequence[Trial], conditions: Conditions, out: Path, as_json: bool) -> None:
    """The runs that were finished are presented even if a later one fails or is interrupted."""
    say(f"Runs: {len(trials)}, each with {conditions.total_s:g} s of load and a few seconds to start and stop.")
    runs: list[TrialResult] = []
    try:
        with interruptible():
            for index, trial in enumerate(trials, 1):
                label = f"[{index}/{len(trials)}] {trial.plant.name}, {trial.policy.name}, seed {trial.seed}"
                with step(label) as on_progress:
                    runs.append(run_trial(trial, conditions, on_progress))
                _say_outcome(runs[-1])
    finally:
        if runs:
            _present(summarise(_setup(trials, conditions), runs), out, as_json)


def _say_outcome(run: TrialResult) -> None:
    total = run.total
    share = number(total.forwarded_share, ".1%")
    say(f"  mean {number(total.mean_ms)} ms, p99 {number(total.p99_ms)} ms, forwarded {share}")
    for warning in run.warnings():
        say(f"  Warning: {warning}")


def _setup(trials: Sequence[Trial], conditions: Conditions) -> Setup:
    plants = {str(trial.plant.name): trial.plant for trial in trials}
    budget = conditions.budget
    return Setup(
        plants={name: " ".join(plant.description.split()) for name, plant in plants.items()},
        plants_with_round_trips=[name for name, plant in plants.items() if plant.has_round_trips],
        warm_up_s=conditions.warm_up_s,
        duration_s=conditions.duration_s,
        load_scale=conditions.load_scale,
        proxy=conditions.proxy,
        budget_per_s=budget.per_s if budget else None,
        budget_period_s=budget.period_s if budget else None,
        machine=f"{os.cpu_count()} {platform.machine()} cores",
    )


def _present(results: Results, out: Path, as_json: bool) -> None:
    try:
        report.write_results(out, results)
    finally:
        if as_json:
            click.echo(report.as_json(results))
        else:
            for plant in dict.fromkeys(row.plant for row in results.summary):
                print_table(plant_table(results, plant))
            for table in comparison_tables(results):
                print_table(table)
    if results.warnings:
        say(f"Warnings: {len(results.warnings)}, shown above and in the report.")
    say(f"Report: {out / report.REPORT_FILE}")
