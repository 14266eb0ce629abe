"""`edgesteer reproduce`: the paper's evaluation as one report."""

import os
from dataclasses import replace
from pathlib import Path

import click

from edgesteer_common.errors import UserError


@click.command()
@click.option("--quick", is_flag=True, help="Fewer slots and less training: minutes in all.")
@click.option(
    "--out", "folder", type=Path, default=Path("edgesteer-results/paper"), show_default=True, help="Where to write."
)
@click.option(
    "--only", metavar="NAME", multiple=True, help="schemes, scaling, time, matches or budgets. Repeat it for more."
)
@click.option("--slots", type=click.IntRange(1, 100_000), help="Slots in each run.  [default: 1000, or 120 if quick]")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Draws the fleet and its demand.")
@click.option("--jobs", type=click.IntRange(1, 256), help="Processes to use.  [default: one for each core]")
def reproduce(quick: bool, folder: Path, only: tuple[str, ...], slots: int | None, seed: int, jobs: int | None) -> None:
    """Run the paper's simulations again, judge its claims, and write an HTML report with CSV files."""
    from edgesteer_controller.problem import validation
    from edgesteer_controller.research.reproduction.lab import FULL, QUICK
    from edgesteer_controller.research.reproduction.report import EXPERIMENTS, run_experiments, verdict, write_report

    names = list(dict.fromkeys(validation.choice("--only", name, tuple(EXPERIMENTS)) for name in only or EXPERIMENTS))
    mode = replace(QUICK if quick else FULL, seed=seed)
    if slots:
        mode = replace(mode, slots=slots, scaling_slots=min(slots, mode.scaling_slots))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"--out {folder}: cannot make the folder: {error.strerror}. Choose another place.") from None
    if not mode.drl:
        click.echo("DRL is left out. It needs: pip install 'edgesteer[learn]'", err=True)
    click.echo(f"Running {', '.join(names)} in {mode.name} mode.", err=True)
    sections = {}
    for name, section in run_experiments(mode, names, jobs or _cores()):
        sections[name] = section
        page = write_report(folder, mode, sections)
        click.echo(section.title)
        for claim, result, evidence in map(verdict, section.findings):
            click.echo(f"  {result:<13}  {claim}: {evidence}")
    click.echo(f"Report: {page}")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
