"""How much may be spent: two rules, each of which gives the `Excess` that the search drives to zero."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from edgesteer_controller.budget.books import history
from edgesteer_controller.budget.demand import curve_of
from edgesteer_controller.budget.spend_curve import Excess
from edgesteer_controller.budget.state import HIGHEST, Average, PacerState


@dataclass(frozen=True)
class FixedPeriods:
    """Spend what is left of this period's budget by its end. For spend that is known at once and exactly."""

    budget_per_slot: float
    period_slots: float
    aim: float
    late_slots = 0

    @property
    def recent_slots(self) -> float:
        return max(self.period_slots / 200, 3.0)

    @property
    def usual_slots(self) -> float:
        return max(self.period_slots / 2, 200.0)

    @property
    def calibration_slots(self) -> float:
        return self.usual_slots

    def excess(self, state: PacerState, slots_left: float, least: Callable[[], float]) -> Excess:
        """The slots to come are first like the recent ones, then like the usual ones."""
        demand = state.demand
        recent, usual = _expected(state, demand.recent), _expected(state, demand.usual)
        later = max(slots_left - 1, 0.0)
        lasts = 2 * self.recent_slots
        soon = lasts * -math.expm1(-later / lasts)

        def spend(level: float, now: float) -> float:
            return _measured(state, now) + soon * recent(level, now) + (later - soon) * usual(level, now)

        reserve = (demand.most_least - min(demand.usual.spends, default=0.0)) * math.sqrt(later)
        left = self.aim * self.budget_per_slot * (state.books.elapsed_slots + slots_left) - state.books.spent
        allowed = max(left - max(reserve, 0.0), spend(HIGHEST, least()) * (1 + 1e-9))
        return lambda level, now: spend(level, now) - allowed


@dataclass(frozen=True)
class RollingPeriod:
    """Hold the budget over every span of one period, wherever it starts. For spend that is measured late."""

    budget_per_slot: float
    period_slots: float
    aim: float
    late_slots = 2

    @property
    def recent_slots(self) -> float:
        return max(self.period_slots / 8, 3.0)

    @property
    def usual_slots(self) -> float:
        return max(2 * self.period_slots, 10.0)

    @property
    def calibration_slots(self) -> float:
        return max(self.period_slots / 64, 5.0)

    def excess(self, state: PacerState, slots_left: float, least: Callable[[], float]) -> Excess:
        """One steady price that spends the aim, moved only as far as it takes to keep the last period in bounds."""
        recent, usual = _expected(state, state.demand.recent), _expected(state, state.demand.usual)
        period, pace = self.period_slots, self.aim * self.budget_per_slot
        past = history(state.books, pace, period)

        def room(slots: float, share: float = max(self.aim, 1.0)) -> float:
            """What the next `slots` may spend, for the period that ends with them to come to `share` of its budget."""
            return share * self.budget_per_slot * period - past.at(period - slots)

        def leaving(slots: float) -> float:
            """What was spent a period before the next `slots`, and a little for each in case that was nothing."""
            return past.at(period) - past.at(period - slots) + 0.1 * pace * slots

        soon, near = min(max(period / 64, 3.0), period), min(self.recent_slots, period)
        spans = [near + (period - near) * step / 7 for step in range(8)]
        even = min(room(slots) / slots for slots in spans)
        as_before = min(room(slots) / (leaving(slots) or 1.0) for slots in spans) * leaving(soon) / soon
        this_period = self.budget_per_slot * (period + max(soon - slots_left, 0.0)) - state.books.spent
        unmeasured = sum(_measured(state, estimate) for estimate in state.calibration.estimates[:1])
        on_the_way = max(unmeasured - max(even, as_before), 0.0) * self.late_slots
        most_now = (min(room(soon), max(self.aim, 1.0) * this_period) - on_the_way) / soon
        least_now = min(room(soon, self.aim - 0.06) / soon, even)

        def excess(level: float, now: float) -> float:
            steady = max(usual(level, now) - pace, recent(level, now) - max(even, as_before))
            return max(min(steady, _measured(state, now) - least_now), _measured(state, now) - most_now)

        return excess


def _measured(state: PacerState, estimate: float) -> float:
    return state.calibration.factor * estimate + state.calibration.unexplained


def _expected(state: PacerState, average: Average) -> Callable[[float, float], float]:
    """From a level and the present slot's spend at it: the average's measured spend, with that slot added."""
    curve, weight = curve_of(average.spends, state.demand.centre), average.weight
    return lambda level, now: _measured(state, (curve.at(level) * weight + now) / (weight + 1))
