"""The least delay for a given cost, of one slot or of many.

Each price gives a point on the lower convex hull of (cost, delay). The slope of the chord between two such points is
the price that finds a point between them, if there is one, so the search needs to know nothing of units.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from edgesteer_controller.problem.data import Problem, Solution
from edgesteer_controller.problem.validation import MAX_NUMBER
from edgesteer_controller.research.simulation.scenario import Scenario
from edgesteer_controller.research.simulation.shares import plan_by_shares
from edgesteer_controller.solvers.interface import solve

ROUNDING = 1e-9
_MOST_CHORDS = 40
_CLOSE_ENOUGH = 1e-7


class Tradeoff(Protocol):
    @property
    def cost(self) -> float: ...
    @property
    def delay_s(self) -> float: ...


class FrontierPoint(NamedTuple):
    cost: float
    delay_s: float


P = TypeVar("P", bound=Tradeoff)


def within(problem: Problem, limit: float, solver: Callable[[Problem], Solution] = solve) -> Solution:
    """A plan of least delay that costs at most `limit`, or else the best of the cheapest plans.

    Between two neighbours on the hull it takes a mix of both, which may miss the true optimum by a request or two.
    """
    cheap, dear = _neighbours(lambda v, backlog: solver(problem.repriced(v, backlog)), limit)
    if dear.cost <= cheap.cost or limit <= cheap.cost:
        return cheap
    share = (limit - cheap.cost) / (dear.cost - cheap.cost)
    for _ in range(6):
        mix = plan_by_shares(problem, share * dear.flows + (1 - share) * cheap.flows)
        if mix.cost <= limit:
            return mix if mix.delay_s < cheap.delay_s else cheap
        share *= 0.85
    return cheap


def hindsight(scenario: Scenario) -> FrontierPoint:
    """Mean cost and delay of the best plans for someone who knows every slot: no policy within the budget is faster.

    A period whose budget cannot be met gets its cheapest plans. Rolling periods are held to the fixed ones' budgets
    only, which is still a bound.
    """
    periods = [_best_for_period(scenario, period) for period in scenario.periods()]
    return FrontierPoint(*(sum(values) / scenario.slots for values in zip(*periods, strict=True)))


def least_budget(scenario: Scenario) -> float:
    """The smallest budget, for each slot, that every period could meet."""
    if scenario.fleet.energy_factor == 0 and scenario.capacity_hz.all():
        return 0.0
    return scenario.worst_cost(np.array([solve(each.repriced(0.0, 1.0)).cost for each in scenario.problems()]))


def _best_for_period(scenario: Scenario, period: range) -> FrontierPoint:
    if scenario.budget is None:
        return _totals(scenario, period, 1.0, 0.0)
    limit = scenario.allowed(period)
    cheap, dear = _neighbours(lambda v, backlog: _totals(scenario, period, v, backlog), limit)
    if dear.cost <= cheap.cost or limit <= cheap.cost:
        return cheap
    return FrontierPoint(
        limit, cheap.delay_s - (cheap.delay_s - dear.delay_s) * (limit - cheap.cost) / (dear.cost - cheap.cost)
    )


def _totals(scenario: Scenario, period: range, v: float, backlog: float) -> FrontierPoint:
    cost = delay_s = 0.0
    for slot in period:
        solution = solve(scenario.problem(slot).repriced(v, backlog))
        cost, delay_s = cost + solution.cost, delay_s + solution.delay_s
    return FrontierPoint(cost, delay_s)


def _neighbours(best_at: Callable[[float, float], P], limit: float) -> tuple[P, P]:
    """The points of the hull on either side of `limit`, from `best_at(v, backlog)`; one twice if it is loose."""
    dear = best_at(1.0, 0.0)
    if dear.cost <= limit:
        return dear, dear
    cheap = best_at(0.0, 1.0)
    limit = max(limit, cheap.cost) * (1 + ROUNDING)
    for _ in range(_MOST_CHORDS):
        if dear.cost <= limit or dear.delay_s >= cheap.delay_s:
            return (dear, dear) if dear.cost <= limit else (cheap, cheap)
        price = min((cheap.delay_s - dear.delay_s) / (dear.cost - cheap.cost), MAX_NUMBER)
        point = best_at(1.0, price)
        if cheap.delay_s - point.delay_s + price * (cheap.cost - point.cost) <= _CLOSE_ENOUGH * dear.delay_s:
            break
        cheap, dear = (point, dear) if point.cost <= limit else (cheap, point)
    return cheap, dear
