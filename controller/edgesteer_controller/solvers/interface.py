"""One way in to every solver.

A solver is a module `edgesteer_controller.solvers.<name>` with a function `search` (see `Search`). It is given only
problems that have a feasible plan, and warm starts of the right size, whose flows may be infeasible by now.
"""

import functools
import importlib
import time
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from edgesteer_common.solvers import SOLVERS
from edgesteer_controller.compiled import kernel, unchecked
from edgesteer_controller.problem import validation
from edgesteer_controller.problem.data import Infeasible, Ints, Packed, Problem, Solution
from edgesteer_controller.problem.feasibility import FEASIBLE, check_plan, first_fault
from edgesteer_controller.problem.model import first_stranded, score

_REHEARSALS = 30  # Python speeds up a function only after its first calls, which shows in the quickest solves.
_INT64 = np.dtype(np.int64)
_NO_OPTIONS: Mapping[str, Any] = MappingProxyType({})


@dataclass(slots=True)
class Found:
    """What a solver returns. `flows` is a new C-ordered int64 matrix; the rest passes into the `Solution`."""

    flows: Ints
    lower_bound: float | None = None
    roles: NDArray[Any] | None = None
    hint: object = None


class Search(Protocol):
    def __call__(
        self,
        problem: Problem,
        *,
        seed: int,
        deadline_s: float | None,
        warm_start: Solution | None,
        options: Mapping[str, Any],
    ) -> Found:
        """`deadline_s` counts from the call. An unknown or bad option raises `UserError`."""


def solve(
    problem: Problem,
    solver: str = "exact",
    *,
    seed: int = 0,
    deadline_s: float | None = None,
    warm_start: Solution | None = None,
    options: Mapping[str, Any] | None = None,
) -> Solution:
    """The best plan that `solver` finds within `deadline_s` seconds, checked for feasibility.

    `warm_start` may be the solution of any other problem. Raises `Infeasible` if no plan exists.
    """
    search = _ready(solver, problem.model, problem.energy_factor > 0)
    return _run(search, problem, seed, deadline_s, warm_start, options or _NO_OPTIONS)


def warm_up(solver: str = "exact", model: str = "queue", energy: bool = False) -> None:
    """Load `solver` and compile what it needs for problems of this kind now, and not in the first `solve`."""
    _ready(solver, model, energy)


def check_solvable(problem: Problem) -> None:
    """Raise `Infeasible` if some site's requests cannot all reach a server."""
    site, room = first_stranded(problem.packed)
    if site >= 0:
        cause = f"its links carry only {room} a slot" if room else "no open link to a site with some"
        raise Infeasible(
            f"requests[{site}] = {problem.requests[site]}: site {site} has no capacity, and {cause}. "
            f"Raise capacity_hz[{site}], or bandwidth_bps[{site}] towards a site with capacity.",
            site,
        )


def _run(
    search: Search,
    problem: Problem,
    seed: int,
    deadline_s: float | None,
    warm_start: Solution | None,
    options: Mapping[str, Any],
) -> Solution:
    started = time.perf_counter()
    if problem.lacks_server:
        check_solvable(problem)
    shape = problem.link_cost.shape
    if warm_start is not None and warm_start.flows.shape != shape:
        warm_start = None
    found = search(problem, seed=seed, deadline_s=deadline_s, warm_start=warm_start, options=options)
    flows = found.flows
    if flows.shape != shape or flows.dtype is not _INT64 or not flows.flags.c_contiguous:
        check_plan(problem, flows)
        flows = np.ascontiguousarray(flows, np.int64)
    fault, (delay_s, cost, objective) = _review(problem.packed, flows)
    if fault != FEASIBLE:
        check_plan(problem, flows)  # Says what is wrong.
    bound = found.lower_bound if found.lower_bound is None or found.lower_bound < objective else objective
    return Solution(flows, delay_s, cost, objective, bound, time.perf_counter() - started, found.roles, found.hint)


@unchecked
@kernel
def _review(problem: Packed, flows: Ints) -> tuple[int, tuple[float, float, float]]:
    """The feasibility check and the score in one call, since each call costs as much as a small solve."""
    return first_fault(problem, flows)[0], score(problem, flows)


@functools.cache
def _ready(solver: str, model: str, energy: bool) -> Search:
    """The solver's `search`, after it has solved a small problem of this kind: cold, warm and with no time.

    With `energy`, the best plan leaves a server empty.
    """
    name = validation.choice("solver", solver, SOLVERS)
    search: Search = importlib.import_module(f"{__package__}.{name}").search
    links = np.ones((3, 3))
    problem = Problem(model, [9, 0, 2], [40, 200, 0], 100 * links, links, 1, 1, energy_factor=energy * 1.0, backlog=1)
    solution = None
    for deadline_s in (None, 0.0, 60.0):
        solution = _run(search, problem, 0, deadline_s, solution, _NO_OPTIONS)
    if name == "exact":  # So small a problem never runs out of time, and a late solve must not stop to compile.
        repair = importlib.import_module(f"{__package__}.exact.repair").repair
        score(problem.packed, repair(problem.packed, np.zeros((3, 3), np.int64)))
    for _ in range(_REHEARSALS if solution and solution.seconds < 1e-3 else 0):
        _run(search, problem, 0, 60.0, None, _NO_OPTIONS)
    return search
