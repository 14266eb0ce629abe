"""Show a comparison: its progress, its plans as JSON Lines, and its results as a table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from edgesteer_common.errors import UserError
from edgesteer_common.reporting.report_page import shown
from edgesteer_controller.problem.data import Solution
from edgesteer_controller.research.simulation.comparison import OnPlan, Result
from edgesteer_controller.research.simulation.scenario import Scenario


def progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False)


@contextmanager
def watching(slots: int, plans: Path | None) -> Iterator[OnPlan]:
    """Show progress through so many slots, and write each plan to the file `plans`."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(plans.open("wb")) if plans else None
            progress = stack.enter_context(progress_bar())
            task = progress.add_task("Simulating", total=slots)

            def on_plan(policy: str, budget: float | None, slot: int, plan: Solution) -> None:
                progress.advance(task)
                if file:
                    line = {
                        "policy": policy,
                        "budget": budget,
                        "slot": slot,
                        "delay_s": plan.delay_s,
                        "cost": plan.cost,
                    }
                    file.write(msgspec.json.encode({**line, "flows": plan.flows.tolist()}) + b"\n")

            yield on_plan
    except OSError as error:
        if plans is None:
            raise
        raise UserError(f"--plans {plans}: cannot write the file: {error.strerror}. Choose another place.") from None


def print_table(scenario: Scenario, results: Sequence[Result]) -> None:
    columns = _columns(scenario, results)
    table = Table(box=None, pad_edge=False)
    for heading in columns:
        table.add_column(heading, justify="left" if heading == "policy" else "right")
    for result in results:
        table.add_row(*(Text(cell(result)) for cell in columns.values()))
    console = Console(highlight=False, markup=False, emoji=False, width=200)
    span = "any" if scenario.period == "rolling" else "every"
    period = f" over {span} {scenario.period_slots:,} slots" if scenario.period_slots else ""
    console.print(
        f"{scenario.name}: {len(scenario.sites)} sites, {scenario.slots:,} slots, {scenario.fleet.model} model, "
        f"v = {shown(scenario.v)}. Budget and cost are for each slot{period}."
    )
    console.print(table)


def _columns(scenario: Scenario, results: Sequence[Result]) -> dict[str, Callable[[Result], str]]:
    columns: dict[str, Callable[[Result], str]] = {
        "policy": lambda result: result.policy,
        "budget": lambda result: shown(result.budget),
        "cost": lambda result: shown(result.mean_cost),
        "of budget": lambda result: _share(result.mean_cost, result.budget),
        "delay ms": lambda result: f"{1000 * result.mean_delay_s:.5g}",
    }
    if scenario.period_slots:
        columns["worst period"] = lambda result: _share(result.worst_period_cost, result.budget)
    if results[0].hindsight_delay_s is not None:
        columns["hindsight ms"] = lambda result: f"{1000 * (result.hindsight_delay_s or 0):.5g}"
        columns["gap"] = lambda result: (
            f"{result.mean_delay_s / best - 1:+.2%}" if (best := result.hindsight_delay_s) else "–"
        )
    if len({result.budget for result in results}) > 1:
        columns["ms saved per unit"] = lambda result: _saving(result, results)
    columns["forwarded"] = lambda result: f"{result.forwarded_share:.1%}"
    columns["ms per slot"] = lambda result: f"{1000 * result.seconds_per_slot:.2f}"
    return columns


def _share(cost: float, budget: float | None) -> str:
    return f"{cost / budget:.1%}" if budget else "–"


def _saving(result: Result, results: Sequence[Result]) -> str:
    """The delay that each unit of budget saved, from the policy's next smaller budget to this one."""
    budget = result.budget or 0.0
    smaller = [other for other in results if other.policy == result.policy and (other.budget or 0.0) < budget]
    if not smaller:
        return "–"
    return shown(1000 * (smaller[-1].mean_delay_s - result.mean_delay_s) / (budget - (smaller[-1].budget or 0.0)))
