"""`edgesteer solve`."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import click
import msgspec

from edgesteer_common.config.values import Duration
from edgesteer_common.errors import UserError
from edgesteer_controller.commands.options import SOLVER_CHOICE

if TYPE_CHECKING:
    from edgesteer_controller.problem.data import Problem, Solution

T = TypeVar("T")
_BATCH = 256
_NOTABLE_GAP = 1e-6


@click.command()
@click.argument("file")
@click.option("--solver", type=SOLVER_CHOICE, default="exact", show_default=True)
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
    from edgesteer_controller.problem.file import read_problems
    from edgesteer_controller.solvers import interface

    settings: dict[str, Any] = {"seed": seed, "deadline_s": deadline_s, "options": _options(pairs, model)}
    solve_one = functools.partial(interface.solve, solver=solver, **settings)
    answers = _solve_each(_read_ahead(read_problems(file), _is_large), solve_one, warm)
    for place, solution in _read_ahead(answers, _was_slow):
        click.echo(_answer(solution))
        if solution.lower_bound is not None and solution.lower_bound < (1 - _NOTABLE_GAP) * solution.objective:
            gap = 1 - solution.lower_bound / solution.objective
            advice = ". Raise --deadline" if solution.seconds >= deadline_s else ""
            click.echo(f"{place}: not proved optimal: the best may be {gap:.4%} lower{advice}.", err=True)


def _solve_each(
    problems: Iterable[tuple[str, "Problem"]], solve_one: Callable[..., "Solution"], warm: bool
) -> Iterator[tuple[str, "Solution"]]:
    from edgesteer_controller.problem.data import Infeasible

    solution = None
    for place, problem in problems:
        try:
            solution = solve_one(problem, warm_start=solution if warm else None)
        except Infeasible as error:
            raise UserError(f"{place}: {error}") from None
        yield place, solution


def _read_ahead(items: Iterable[tuple[str, T]], ends_batch: Callable[[T], bool]) -> Iterator[tuple[str, T]]:
    """The same items, fetched in batches. All that came before an error is still given.

    Small problems are solved three times as fast when no parsing or printing in between empties the processor's caches.
    """
    batch = []
    try:
        for place, item in items:
            batch.append((place, item))
            if len(batch) == _BATCH or ends_batch(item):
                yield from batch
                batch = []
    except UserError:
        yield from batch
        raise
    yield from batch


def _is_large(problem: "Problem") -> bool:
    return problem.sites > 50


def _was_slow(solution: "Solution") -> bool:
    return solution.seconds > 0.002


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
