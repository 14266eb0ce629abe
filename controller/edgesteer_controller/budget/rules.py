"""What the slots to come may spend: by the end of a fixed period, or by the end of every span that is still open."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgesteer_controller.budget.history import Floats, History
from edgesteer_controller.budget.state import PacerState

_HORIZONS = np.linspace(0, 1, 25) ** 2  # as shares of the period; the near ones bind most sharply
_WIDEST_SPAN = 0.02  # of the period: no span of the history is longer, unless it was charged whole
_CATCH_UP, _MOST_CATCH_UP = 4.0, 0.15
"""What a rolling period leaves unspent is lost, so a shortfall raises the pace by 4 times its share, up to 15%."""
_LEAST_MEMORY_SLOTS = 10.0
_LEAN = 0.05  # at a fixed period's start: spending too fast can be made up for, but what is left at its end is lost
_MANY_SPANS = 2.0  # any of a rolling period's spans may be the unlucky one, so each keeps this much more in hand
_SPARE = 0.05  # of the budget, which may lie unused beyond what the largest recent burst took


class Allowance(NamedTuple):
    """The next `slots[i]` may spend `amounts[i]` in all. The present slot may spend `floor` whatever is foreseen."""

    slots: Floats
    amounts: Floats
    floor: float = 0.0


@dataclass(frozen=True)
class FixedPeriods:
    """Spend `aim` times each period's budget by its end. Spend is charged `late_slots` after it was planned."""

    budget_per_slot: float
    period_slots: float
    aim: float
    late_slots: int

    least_share = 0.0

    @property
    def memory_slots(self) -> float:
        return max(1.5 * self.period_slots, _LEAST_MEMORY_SLOTS)

    def allowance(self, state: PacerState, slots_left: float, pending: float) -> Allowance:
        """`pending` is the spend of the slots that are not charged yet."""
        books, pace = state.books, self.aim * self.budget_per_slot
        amount = pace * (books.elapsed_slots + slots_left) - books.spent - pending
        margin = (self.budget_per_slot - pace) * self.period_slots
        amount -= max(_unforeseen(state, self.late_slots) - margin, 0.0)
        slots = slots_left - self.late_slots
        if self.late_slots and slots < 1:  # This slot will be charged to the next period.
            amount, slots = pace * (self.period_slots + slots), self.period_slots + slots
        slots = max(slots, 1.0)
        amount = (amount - _least_spread(state) * math.sqrt(slots - 1)) * (1 + _LEAN * (slots - 1) / self.period_slots)
        return Allowance(np.array([slots]), np.array([amount]))

    def room(self, state: PacerState, slots_left: float, least: float) -> float:
        """The most that the present slot may spend, if each later one spends `least`."""
        books = state.books
        return self.budget_per_slot * (books.elapsed_slots + slots_left) - books.spent - (slots_left - 1) * least


@dataclass(frozen=True)
class RollingPeriod:
    """Hold the budget over every span of one period, wherever it starts, at a usual pace of `aim` times the budget."""

    budget_per_slot: float
    period_slots: float
    aim: float
    late_slots: int

    least_share = 0.5  # of the even pace, kept for each later slot: a burst may prove to be a lasting rise

    @property
    def memory_slots(self) -> float:
        """On average, the spans that are open end half a period from now."""
        return max(self.period_slots / 2, _LEAST_MEMORY_SLOTS)

    def allowance(self, state: PacerState, slots_left: float, pending: float) -> Allowance:
        """`pending` is the spend of the slots that are not charged yet."""
        history, period, pace = state.books.history, self.period_slots, self.aim * self.budget_per_slot
        budget, known_slots = self.budget_per_slot * period, min(sum(history.slots), period)
        unspent = pace * known_slots - float(history.spent_in(known_slots))
        catch_up = min(max(_CATCH_UP * unspent, 0.0), _MOST_CATCH_UP * budget)
        slots = np.maximum(self._horizons(), 1 + 2 * self.late_slots)  # a correction in fewer slots would ring
        rooms = self._rooms(history, slots + self.late_slots) - pending
        margins = np.maximum((budget - pace * period) * (slots - 1) / period, _unforeseen(state, self.late_slots))
        margins = np.maximum(margins, _MANY_SPANS * _least_spread(state) * np.sqrt(slots - 1))
        amounts = rooms - margins + catch_up * (slots - 1) / period
        idle = unspent - _SPARE * budget - state.burst
        return Allowance(slots, amounts, max(min(float((rooms / slots).min()), idle), 0.0))

    def room(self, state: PacerState, slots_left: float, least: float) -> float:
        """The most that the present slot may spend, if each later one spends `least`."""
        slots = self._horizons()
        later = (slots - 1) * least + _MANY_SPANS * _least_spread(state) * np.sqrt(slots - 1)
        return float((self._rooms(state.books.history, slots) - later).min())

    def _horizons(self) -> Floats:
        return 1 + np.round(max(self.period_slots - self.late_slots - 1, 0.0) * _HORIZONS)

    def _rooms(self, history: History, slots: Floats) -> Floats:
        """What the next `slots` may spend, for the span that ends with them to stay within its budget."""
        past = history.spent_at_most(self.period_slots - slots, _WIDEST_SPAN * self.period_slots)
        return self.budget_per_slot * np.maximum(self.period_slots, slots) - past


def _unforeseen(state: PacerState, late_slots: int) -> float:
    """What noise may add before a change of price can answer it: two standard deviations."""
    return 2 * state.calibration.noise * math.sqrt(2 * late_slots)


def _least_spread(state: PacerState) -> float:
    """How far a slot's unavoidable spend has been above its mean. Many slots' adds up as the root of their number."""
    return max(state.demand.most_least - min(state.demand.usual.spends, default=0.0), 0.0)


Rule = FixedPeriods | RollingPeriod
