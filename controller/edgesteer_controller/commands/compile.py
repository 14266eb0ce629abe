"""`edgesteer compile`."""

import time
from collections.abc import Iterator

import click

from edgesteer_common.solvers import SOLVERS
from edgesteer_controller.commands.options import SOLVER_CHOICE


@click.command("compile")
@click.option("--solver", type=SOLVER_CHOICE, help="Compile only what a controller with this solver needs.")
def compile_ahead(solver: str | None) -> None:
    """Compile the solvers now, so that no other command has to wait for that.

    Run it after each install or upgrade, as the user who installed edgesteer. All users then share the result.
    """
    from edgesteer_controller.compiled.cache import COMPILATIONS

    started = time.monotonic()
    for _ in _use_controller(solver) if solver else _use_everything():
        if COMPILATIONS.trouble:
            raise click.ClickException("compiling ahead is of no use until its result can be kept.")
    if COMPILATIONS.count:
        folders = ", ".join(map(str, sorted(COMPILATIONS.folders)))
        click.echo(f"Compiled in {time.monotonic() - started:.0f} s, and kept in {folders}")
    else:
        click.echo("Already compiled.")


# A kernel is compiled on its first use. These use each on a tiny problem, and pause so that the caller can give up.


def _use_controller(solver: str) -> Iterator[None]:
    from edgesteer_common.config.settings import convert
    from edgesteer_controller.live.planning.planner import compile_all
    from edgesteer_controller.live.settings import ControllerSettings
    from edgesteer_controller.problem.data import Problem
    from edgesteer_controller.solvers.interface import check_solvable

    check_solvable(Problem("queue", [1], [1], [[0]], [[0]], 1, 1))
    yield
    for guard in (True, False):
        given = {"broker": "mqtt://unused", "state_dir": "unused", "solver": solver, "guard": guard}
        compile_all(convert(given, ControllerSettings, "--solver"))
        yield


def _use_everything() -> Iterator[None]:
    from edgesteer_controller.problem.data import MODELS
    from edgesteer_controller.solvers.interface import warm_up

    for solver in SOLVERS:
        yield from _use_controller(solver)
        for model in MODELS:
            warm_up(solver, model, energy=False)
            warm_up(solver, model, energy=True)
            yield
    yield from _use_baselines()


def _use_baselines() -> Iterator[None]:
    from edgesteer_controller.problem.data import Problem
    from edgesteer_controller.problem.feasibility import check_plan
    from edgesteer_controller.research.simulation.genetic import GeneticOptions, evolve

    problem = Problem("shared", [3, 1], [9, 9], [[0, 9], [9, 0]], [[0, 1], [1, 0]], 1, 1)
    check_plan(problem, evolve(problem, GeneticOptions(2, 1), seed=0).flows)
    yield
