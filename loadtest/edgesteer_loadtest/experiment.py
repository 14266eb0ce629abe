"""Run an experiment's trials, simulate the dispatcher on the same requests, and present what they measured."""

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
from edgesteer_loadtest.simulation import dispatch
from edgesteer_loadtest.terminal import print_table, say, step
from edgesteer_loadtest.trial import Conditions, Trial, requests_asked, run_trials, waves

# The simulation keeps every request in memory, and takes about a minute for this many.
_MOST_SIMULATED = 500_000


def run_experiment(trials: Sequence[Trial], conditions: Conditions, out: Path, as_json: bool) -> None:
    """The runs that were finished are presented even if a later one fails or is interrupted."""
    say(f"Runs: {len(trials)}, each with {conditions.total_s:g} s of load and a few seconds to start and stop.")
    runs: list[TrialResult] = []
    simulated: dict[tuple[str, int], TrialResult] = {}
    try:
        with interruptible():
            for wave in waves(trials, conditions.jobs):
                _simulate(wave, conditions, simulated)
                labels = [
                    f"[{index}/{len(trials)}] {trial.plant.name}, {trial.policy.name}, seed {trial.seed}"
                    for index, trial in enumerate(wave, len(runs) + 1)
                ]
                with step("\n".join(labels)) as on_progress:
                    runs += run_trials(wave, conditions, on_progress)
                for run in runs[-len(wave) :]:
                    _say_outcome(run, named=len(wave) > 1)
    finally:
        if runs:
            _present(summarise(_setup(trials, conditions), runs, list(simulated.values())), out, as_json)


def _simulate(wave: list[Trial], conditions: Conditions, simulated: dict[tuple[str, int], TrialResult]) -> None:
    """Once for each plant and seed, and while no load runs. A real service is not simulated."""
    for trial in [] if conditions.service else wave:
        plant, key = trial.plant, (str(trial.plant.name), trial.seed)
        if key not in simulated and not plant.is_deployed and requests_asked(plant, conditions) <= _MOST_SIMULATED:
            simulated[key] = dispatch(
                plant, trial.seed, conditions.warm_up_s, conditions.duration_s, conditions.load_scale
            )


def _say_outcome(run: TrialResult, *, named: bool) -> None:
    total = run.total
    name = f"{run.plant}, {run.policy}, seed {run.seed}: " if named else ""
    share = number(total.forwarded_share, ".1%")
    say(f"  {name}mean {number(total.mean_ms)} ms, p99 {number(total.p99_ms)} ms, forwarded {share}")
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
        jobs=conditions.jobs,
        protocol=conditions.protocol,
        links="kernel" if conditions.shaper else "relay",
        service=conditions.service.description if conditions.service else None,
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
