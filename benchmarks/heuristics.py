"""How near hh and il come to the optimum, and how long they take, beside the exact solver in the same run.

python benchmarks/heuristics.py [--parts] [--cases FILE.jsonl]
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import click
import numpy as np

from edgesteer_controller.problem.data import Problem
from edgesteer_controller.problem.file import read_problems
from edgesteer_controller.problem.model import evaluate
from edgesteer_controller.research.learning.fleets import GENERATORS
from edgesteer_controller.research.simulation.generators import generate
from edgesteer_controller.solvers.hh.harmony import HarmonySearch
from edgesteer_controller.solvers.hh.options import HarmonyOptions
from edgesteer_controller.solvers.hh.roles import SINK, SOURCE, repair_roles
from edgesteer_controller.solvers.hh.terms import terms_of
from edgesteer_controller.solvers.interface import solve, warm_up

UNSEEN_SEED = 10**6
PRICES = [(1e8, 0), *((v, backlog) for v in (1e6, 1e7, 1e8, 1e9) for backlog in (10, 100, 1000))]
PRINTED = {"position_rule": "printed", "seeding": "random", "polish_rounds": 0}
PARTS: dict[str, tuple[str, dict[str, Any]]] = {
    "hh": ("hh", {}),
    "hh, no polish": ("hh", {"polish_rounds": 0}),
    "hh, no improvisation": ("hh", {"improvisations": 0}),
    "hh, no polish, random seeding": ("hh", {"polish_rounds": 0, "seeding": "random"}),
    "hh, as printed": ("hh", PRINTED),
    "il": ("il", {}),
    "il, no corrections": ("il", {"corrections": 0}),
    "il, no corrections, no polish": ("il", {"corrections": 0, "polish_rounds": 0}),
}


def table_problems(sites: int, count: int, prices: list[tuple[float, int]] = PRICES) -> list[Problem]:
    fleets = (generate(sites=sites, slots=1, seed=UNSEEN_SEED + index) for index in range(count))
    return [fleet.problem(0).repriced(*prices[index % len(prices)]) for index, fleet in enumerate(fleets)]


def drawn(generator: str, sites: int, count: int) -> list[Problem]:
    random = np.random.default_rng(UNSEEN_SEED + sites)
    return [GENERATORS[generator](random, sites) for _ in range(count)]


def opened(problem: Problem) -> Problem:
    return replace(problem, bandwidth_bps=np.full(problem.link_cost.shape, 1e15))


def is_restricted(problem: Problem) -> bool:
    return bool((terms_of(problem).limit[:, problem.capacity_hz > 0] < problem.requests[:, None]).any())


def suites() -> Iterator[tuple[str, list[Problem]]]:
    for sites, count in ((5, 260), (30, 78)):
        yield f"paper's table, {sites} sites", table_problems(sites, count)
        yield f"paper's table, {sites} sites, backlog 0", table_problems(sites, count // 2, PRICES[:1])
    yield "batch, 8 sites", drawn("batch", 8, 100)
    for sites, count in ((4, 200), (30, 40), (100, 10)):
        yield f"live, {sites} sites, open links", [opened(problem) for problem in drawn("live", sites, count)]
    yield "live, 8 sites, barred or narrow links", list(filter(is_restricted, drawn("live", 8, 250)))


def run(problems: list[Problem], solver: str, options: Mapping[str, Any] | None = None) -> tuple[list[float], float]:
    """The objectives, and the mean CPU time in milliseconds."""
    for kind in {(problem.model, problem.energy_factor > 0) for problem in problems}:
        warm_up(solver, *kind)
    started = time.process_time()
    objectives = [solve(problem, solver, options=options).objective for problem in problems]
    return objectives, 1000 * (time.process_time() - started) / len(problems)


def without_a_model(problem: Problem) -> float:
    """What il's harmony search reaches if the sources are simply the sites above their even load."""
    harmony = HarmonySearch(problem, HarmonyOptions(), 0, None)
    roles = np.where(problem.requests > harmony.imbalance.even, SOURCE, SINK)
    return evaluate(problem, harmony.best_flows(repair_roles(harmony.terms, roles)).flows).objective


def gaps(objectives: list[float], optima: list[float]) -> str:
    percent = [100 * (found / best - 1) if best else found for found, best in zip(objectives, optima, strict=True)]
    return f"{np.mean(percent):.2f} / {np.median(percent):.2f} / {max(percent):.1f}"


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare_solvers(named: Iterator[tuple[str, list[Problem]]]) -> None:
    print_row("Problems", "hh gap, %", "il gap, %", "hh, ms", "il, ms", "hh / il", "exact, ms")
    print_row(*["---"] * 7)
    for name, problems in named:
        (optima, exact_ms), (hh, hh_ms), (il, il_ms) = (run(problems, solver) for solver in ("exact", "hh", "il"))
        times = f"{hh_ms:.0f}", f"{il_ms:.1f}", f"{hh_ms / il_ms:.0f}", f"{exact_ms:.1f}"
        print_row(f"{name} ({len(problems)})", gaps(hh, optima), gaps(il, optima), *times)


def compare_parts() -> None:
    sets = table_problems(5, 104), table_problems(30, 26)
    optima = [run(problems, "exact")[0] for problems in sets]
    print_row("Search", "Gap at 5 sites, %", "Gap at 30 sites, %")
    print_row(*["---"] * 3)
    for name, (solver, options) in PARTS.items():
        print_row(name, *map(gaps, (run(problems, solver, options)[0] for problems in sets), optima))
    print_row("il with no model", *map(gaps, ([*map(without_a_model, problems)] for problems in sets), optima))


@click.command(help=__doc__)
@click.option("--parts", is_flag=True, help="Measure what each part of the searches adds.")
@click.option("--cases", metavar="FILE", help="Measure on these problems, as `edgesteer solve` reads them.")
def main(parts: bool, cases: str | None) -> None:
    print("Gaps are above the optimum: mean / median / worst.\n")
    if parts:
        compare_parts()
    else:
        compare_solvers(iter([(cases, [problem for _, problem in read_problems(cases)])]) if cases else suites())


if __name__ == "__main__":
    main()
