"""`edgesteer solve`."""

from typing import TYPE_CHECKING

import click
import msgspec

from edgesteer_common.errors import UserError
from edgesteer_common.values import Duration

if TYPE_CHECKING:
    from edgesteer_controller.problem import Solution

_NOTABLE_GAP = 1e-6


@click.command()
@click.argument("file")
@click.option(
    "--solver", type=click.Choice(["exact", "hh", "il"], case_sensitive=False), default="exact", show_default=True
)
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), metavar="N", default=0, help="Equal seeds give equal plans.")
@click.option(
    "--deadline",
    "deadline_s",
    type=Duration.parse,
    metavar="TIME",
    default="60s",
    show_default=True,
    help="Give the best plan so far after this long on one problem.",
)
@click.option("--warm", is_flag=True, help="Start each problem from the answer before it, as for slots in a row.")
@click.option("--option", "pairs", multiple=True, metavar="KEY=VALUE", help="A setting of hh or il. May be repeated.")
@click.option("--model", metavar="FILE", help="A model for il, from `edgesteer train`.")
def solve(
    file: str, solver: str, seed: int, deadline_s: float, warm: bool, pairs: tuple[str, ...], model: str | None
) -> None:
    """Solve slot problems: one as JSON, or many as JSON Lines.

    FILE may be - for standard input. Each answer is one line of JSON.
    """
    from edgesteer_controller.problem import Infeasible
    from edgesteer_controller.problem_file import read_problems
    from edgesteer_controller.solvers import interface

    options = _options(pairs, model)
    solution = None
    for place, problem in read_problems(file):
        earlier = solution if warm else None
        try:
            solution = interface.solve(
                problem, solver, seed=seed, deadline_s=deadline_s, warm_start=earlier, options=options
            )
        except Infeasible as error:
            raise UserError(f"{place}: {error}") from None
        click.echo(_answer(solution))
        if solution.lower_bound is not None and solution.lower_bound < (1 - _NOTABLE_GAP) * solution.objective:
            gap = 1 - solution.lower_bound / solution.objective
            click.echo(f"{place}: not proved optimal: the best may be {gap:.4%} lower. Raise --deadline.", err=True)


def _options(pairs: tuple[str, ...], model: str | None) -> dict[str, str]:
    options = {} if model is None else {"model": model}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals) or key in options:
            raise UserError(f"--option {pair!r}: give each key once, as --option key=value")
        options[key] = value
    return options


def _answer(solution: "Solution") -> bytes:
    keys = ("delay_s", "cost", "objective", "lower_bound", "seconds")
    figures = {key: float(value) for key in keys if (value := getattr(solution, key)) is not None}
    return msgspec.json.encode({"flows": solution.flows.tolist(), **figures})
