"""A baseline for the pacer: a token bucket, and a price that rises and falls with the tokens that are taken."""

from typing import Annotated

import msgspec

from edgesteer_controller.budget import Pacer
from edgesteer_controller.problem.data import Problem, Solution
from edgesteer_controller.problem.validation import MAX_NUMBER
from edgesteer_controller.research.simulation.briefing import Briefing
from edgesteer_controller.research.simulation.frontier import within
from edgesteer_controller.solvers.interface import solve

_ROLLING_REFILL = 0.9  # of the budget: a rolling bucket that refills in full has nothing in hand for a burst
_MOST_DOUBLINGS = 12.0  # either way from the first price, so that a long calm does not wind the controller up


class BucketOptions(msgspec.Struct):
    """`gain` is how often the price doubles when spend runs one period's budget ahead of the refill."""

    gain: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 16.0


class TokenBucket:
    """It foresees nothing. Its tokens are all that the period has left, so it may burst as far as the pacer may."""

    def __init__(self, briefing: Briefing, options: BucketOptions) -> None:
        self._briefing = briefing
        self._gain = options.gain
        self._tokens = Pacer(briefing.budget, briefing.period_slots, rolling=briefing.rolling, late_slots=0)
        self._first_price = 0.0
        self._doublings = 0.0

    def __call__(self, slot: int, problem: Problem) -> Solution:
        if (budget := self._briefing.budget) is None:
            return solve(problem)
        self._first_price = self._first_price or _mean_gain(problem)
        solution = solve(problem.repriced(1.0, min(self._first_price * 2**self._doublings, MAX_NUMBER)))
        if solution.cost > (tokens := self._tokens.room(self._briefing.slots_left(slot))):
            solution = within(problem, tokens)
        self._tokens.charge(solution.cost)
        refill = budget * (_ROLLING_REFILL if self._briefing.rolling else 1.0)
        ahead = (solution.cost - refill) / (budget * self._briefing.period_slots or 1.0)
        self._doublings = min(max(self._doublings + self._gain * ahead, -_MOST_DOUBLINGS), _MOST_DOUBLINGS)
        return solution


def _mean_gain(problem: Problem) -> float:
    """The delay that a unit of cost saves in this slot, on average: a first price in the scenario's own units."""
    dear, cheap = solve(problem.repriced(1.0, 0.0)), solve(problem.repriced(0.0, 1.0))
    return max(cheap.delay_s - dear.delay_s, 0.0) / (dear.cost - cheap.cost) if dear.cost > cheap.cost else 0.0
