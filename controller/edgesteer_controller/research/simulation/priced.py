"""The paper's Algorithm 1: solve each slot at the price that the budget sets."""

from collections.abc import Callable

from edgesteer_controller.budget import Pacer, PacerState
from edgesteer_controller.budget.state import Books
from edgesteer_controller.problem.data import Problem, Solution
from edgesteer_controller.research.simulation.briefing import Briefing
from edgesteer_controller.research.simulation.frontier import within
from edgesteer_controller.solvers.interface import solve

Solver = Callable[[Problem, int, Solution | None], Solution]
"""From a problem, a seed and the last slot's solution."""

_LARGE_FLEET_SITES = 100


class Priced:
    """Under "auto" the exact solver estimates the spend at each price, whichever `solver` then makes the plan."""

    def __init__(self, briefing: Briefing, solver: Solver) -> None:
        self._briefing = briefing
        self._solver = solver
        start = PacerState(books=Books(backlog=briefing.backlog))
        self._pacer = Pacer(
            briefing.budget, briefing.period_slots, briefing.v, start, rolling=briefing.rolling, late_slots=0
        )
        self._last: Solution | None = None
        self._last_estimate: Solution | None = None

    def __call__(self, slot: int, problem: Problem) -> Solution:
        def solver(priced: Problem) -> Solution:
            return self._solver(priced, self._briefing.seed * self._briefing.slots + slot, self._last)

        if self._briefing.v != "auto":
            self._last = solver(problem.repriced(self._briefing.v, self._pacer.backlog))
        else:
            slots_left = self._briefing.slots_left(slot)
            self._pacer.probes = 24 if problem.sites <= _LARGE_FLEET_SITES or slot == 0 else 8
            price = self._pacer.choose(lambda price: self._estimate(problem.repriced(1.0, price)), slots_left)
            solution = solver(problem.repriced(1.0, price))
            limit = self._limit(slots_left)
            self._last = solution if limit is None or solution.cost <= limit else within(problem, limit, solver)
        self._pacer.charge(self._last.cost)
        return self._last

    def _estimate(self, problem: Problem) -> float:
        self._last_estimate = solve(problem, warm_start=self._last_estimate)
        return self._last_estimate.cost

    def _limit(self, slots_left: int) -> float | None:
        if self._briefing.budget is None or not (self._pacer.can_be_met or slots_left == 1):
            return None
        return self._pacer.room(slots_left)
