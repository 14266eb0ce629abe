"""`edgesteer simulate`: replay a scenario under one policy or several."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from edgesteer_common.config.settings import convert
from edgesteer_common.errors import UserError
from edgesteer_common.reporting.tables import write_csv

if TYPE_CHECKING:
    from edgesteer_controller.research.simulation.scenario import Scenario

_MAX_BUDGETS = 100
_NEXT_POLICY = r",(?=\s*[a-z]+\s*(?:[,:]|$))"  # and not the next option, or a decimal comma


@click.command()
@click.argument("file", metavar="[SCENARIO.toml]", required=False, type=Path)
@click.option(
    "--policy",
    "policies",
    metavar="P",
    multiple=True,
    help="exact (default), hh, il, myopic, kg, ns, lbs, sh, drl, all, or bucket. Repeat it. Options: kg:k=10.",
)
@click.option("--generator", metavar="NAME", help="Use a built-in scenario: paper, daily, bursts or surges.")
@click.option("--sites", type=click.IntRange(min=1), help="The generator's number of sites.  [default: 5]")
@click.option("--match", metavar="LEVEL", help="How the generator's capacity follows demand: low, medium or high.")
@click.option("--slots", type=click.IntRange(min=1), help="Slots to run.  [default: the whole trace, or 1000]")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="For the generator and the policies.")
@click.option("--model", metavar="NAME", help="The delay model, in place of the scenario's: shared, printed or queue.")
@click.option("--budget", metavar="COST", help="The budget for each slot, in place of the scenario's.")
@click.option("--period-slots", metavar="N", help="The span over which the budget must hold.")
@click.option("--period", metavar="KIND", help="fixed, or rolling: the budget holds over every span of that length.")
@click.option("--v", "v", metavar="V", help="auto, or a number for the paper's rule.")
@click.option("--hindsight", is_flag=True, help="Also show the least delay that knowing every slot would allow.")
@click.option("--sweep", metavar="BUDGETS", help="Run at each of these budgets, such as 0,10,20,40; or auto.")
@click.option("--plans", metavar="FILE", type=Path, help="Write each slot's flows as a line of JSON.")
@click.option("--csv", "csv_path", metavar="FILE", type=Path, help="Write the results as CSV.")
@click.option("--json", "as_json", is_flag=True, help="Print each result as a line of JSON.")
def simulate(
    file: Path | None,
    policies: tuple[str, ...],
    seed: int,
    hindsight: bool,
    sweep: str | None,
    plans: Path | None,
    csv_path: Path | None,
    as_json: bool,
    **changes: Any,
) -> None:
    """Replay a scenario slot by slot, and show the delay and cost of each policy."""
    from edgesteer_controller.research.simulation.comparison import Result, compare
    from edgesteer_controller.research.simulation.output import print_table, watching

    scenario = _scenario(file, seed, {key: value for key, value in changes.items() if value is not None})
    _check_outputs(scenario, {"--plans": plans, "--csv": csv_path})
    chosen = _policies(scenario, policies)
    budgets = [scenario.budget] if sweep is None else _budgets(scenario, sweep)
    with watching(scenario.slots * len(chosen) * len(budgets), plans) as on_plan:
        results = list(compare(scenario, chosen, budgets, seed=seed, with_hindsight=hindsight, on_plan=on_plan))
    if as_json:
        click.echo(msgspec.json.Encoder().encode_lines(results), nl=False)
    else:
        print_table(scenario, results)
    for budget, least in {result.budget: result.least_budget for result in results if result.least_budget}.items():
        click.echo(f"The budget of {budget:g} a slot cannot be met. The least that can is {least:.6g}.", err=True)
    if csv_path:
        write_csv(csv_path, Result.__struct_fields__, map(msgspec.structs.astuple, results))


def _scenario(file: Path | None, seed: int, changes: dict[str, Any]) -> "Scenario":
    from edgesteer_controller.research.simulation.generators import generate
    from edgesteer_controller.research.simulation.scenario_file import Overrides, load_scenario

    shape = {key: changes.pop(key) for key in ("generator", "sites", "match", "slots") if key in changes}
    overrides = convert(changes, Overrides, "the command line")
    if (file is None) != ("generator" in shape):
        raise UserError("give either a scenario file or --generator, such as: edgesteer simulate --generator paper")
    if file and (unused := {"sites", "match"} & set(shape)):
        raise UserError(f"--{min(unused)} shapes a built-in scenario. Leave it out, or use --generator.")
    scenario = load_scenario(file) if file else generate(seed=seed, **shape)
    return overrides.applied(scenario.first(shape.get("slots", scenario.slots)))


def _policies(scenario: "Scenario", texts: tuple[str, ...]) -> list[str]:
    """The policies to run, each checked now so that none fails after the others have taken their time."""
    from edgesteer_controller.research.simulation.policies import POLICIES, PolicyChoice
    from edgesteer_controller.research.simulation.runner import prepare

    listed = [word for text in texts or ["exact"] for word in re.split(_NEXT_POLICY, text, flags=re.IGNORECASE)]
    words = [each for word in listed for each in (POLICIES if word.strip().lower() == "all" else [word])]
    chosen = list(dict.fromkeys(PolicyChoice.parse(word).text for word in words))
    for policy in chosen:
        prepare(scenario, policy)
    return chosen


def _budgets(scenario: "Scenario", sweep: str) -> list[float | None]:
    from edgesteer_controller.research.simulation.comparison import default_sweep
    from edgesteer_controller.research.simulation.scenario_file import Overrides

    if sweep.strip().lower() == "auto":
        return [*default_sweep(scenario)]
    budgets = {convert({"budget": word}, Overrides, "--sweep").budget or 0.0 for word in sweep.split(",")}
    if len(budgets) > _MAX_BUDGETS:
        raise UserError(f"--sweep: {len(budgets)} budgets are over the limit of {_MAX_BUDGETS}. Give fewer.")
    return [*sorted(budgets)]


def _check_outputs(scenario: "Scenario", outputs: dict[str, Path | None]) -> None:
    taken = {path.resolve() for path in scenario.files}
    for flag, path in outputs.items():
        if path is None:
            continue
        if path.resolve() in taken:
            raise UserError(f"{flag} {path}: this run already uses that file. Choose another name.")
        if not path.absolute().parent.is_dir():
            raise UserError(f"{flag} {path}: there is no such folder. Create it, or choose another place.")
        taken.add(path.resolve())
