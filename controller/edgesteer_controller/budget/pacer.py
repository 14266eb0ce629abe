"""Choose each slot's price so that a budget holds."""

import math
from collections.abc import Callable
from typing import Literal

from msgspec.structs import replace

from edgesteer_common.errors import UserError
from edgesteer_controller.budget.books import charged, rebudgeted, upgraded
from edgesteer_controller.budget.calibration import calibrated
from edgesteer_controller.budget.demand import curve_of, faded, halfway_level, learned
from edgesteer_controller.budget.history import History
from edgesteer_controller.budget.outlook import excess_of
from edgesteer_controller.budget.rules import FixedPeriods, RollingPeriod
from edgesteer_controller.budget.spend_curve import Choice, SpendCurve
from edgesteer_controller.budget.state import HIGHEST, LOWEST, MAX_AMOUNT, MAX_KNOTS, STATE_VERSION, Average, PacerState

MAX_PRICE = 2.0**HIGHEST
LIVE_LATE_SLOTS = 2
"""A plan is followed for a slot, and reported on in the next."""
MAX_LATE_SLOTS = MAX_KNOTS - 1  # the state has room for so many estimates
_TURNS = 12


class Pacer:
    """Call `choose` before each slot, and `charge` with spend as it becomes known.

    A number for `v` gives the paper's price, `backlog / v`. With "auto", the price is the one at which the demand seen
    so far spends `aim` times the budget: over every span of one period if `rolling`, else by each period's end.
    Spend is charged `late_slots` after its slot: by default as in a live fleet if `rolling`, else at once.
    `probes` bounds the calls of `spend_at` in one choice, and may be changed between slots.
    No budget means no price.
    """

    def __init__(
        self,
        budget_per_slot: float | None,
        period_slots: float,
        v: float | Literal["auto"] = "auto",
        state: PacerState | None = None,
        *,
        probes: int = 24,
        aim: float = 1.0,
        max_price: float = MAX_PRICE,
        rolling: bool = True,
        late_slots: int | None = None,
    ) -> None:
        state = state or PacerState()
        if state.version > STATE_VERSION:
            raise UserError(f"the budget's saved state has version {state.version}, which is newer. Upgrade edgesteer.")
        if min(period_slots, aim, max_price, 1.0 if v == "auto" else v) <= 0 or (budget_per_slot or 0) < 0:
            raise ValueError("period_slots, v, aim and max_price must be above 0, and a budget 0 or more")
        self.probes = probes
        self._v = v
        self._max_price = min(max_price, MAX_PRICE)
        self._top = max(math.log2(self._max_price), LOWEST + 1)
        late_slots = (LIVE_LATE_SLOTS if rolling else 0) if late_slots is None else late_slots
        self._rule = (RollingPeriod if rolling else FixedPeriods)(budget_per_slot or 0.0, period_slots, aim, late_slots)
        self.state = replace(state, books=rebudgeted(upgraded(state.books), budget_per_slot, period_slots))

    def choose(self, spend_at: Callable[[float], float], slots_left: float | None = None) -> float:
        """The present slot's price. `spend_at(price)` estimates its spend, and must not rise with the price.

        Give `slots_left` if the run ends before the period does.
        """
        if self.state.books.budget_per_slot is None:
            return 0.0
        state, demand = self.state, self.state.demand
        last = curve_of(demand.last, demand.centre)
        spend_curve = SpendCurve(
            lambda level: _amount(spend_at(self._price(level))),
            max(self.probes, 2),
            self._top,
            last,
            demand.centre,
        )
        if self._v != "auto":
            spend_curve.spend(spend_curve.top)
            self.state = replace(state, demand=learned(demand, spend_curve, demand.centre))
            return min(self.backlog / self._v, self._max_price)
        excess = excess_of(state, self._rule, self._slots_left(slots_left))
        # Where even the highest price overspends, a lower one may spend no more. Only exact estimates can tell.
        unavoidable = 0.0 if self._rule.late_slots else excess(self._top, spend_curve.spend(self._top))
        allowed = max(unavoidable + 1e-9 * self.least_per_slot, 0.0)
        self._remember(spend_curve, spend_curve.search(lambda level, now: excess(level, now) - allowed, state.stride))
        return self._price(self.state.level)

    def charge(self, cost: float, slots: float = 1.0) -> None:
        """Record that `cost` was spent while `slots` went by."""
        cost, slots, state, rule = _amount(cost), _amount(slots), self.state, self._rule
        books = charged(state.books, cost, slots, rule.period_slots)
        self.state = replace(
            state,
            books=books,
            demand=faded(state.demand, slots, rule.memory_slots, rule.period_slots),
            calibration=calibrated(state.calibration, cost, slots, rule),
            burst=max(state.burst * math.exp(-slots / rule.period_slots), books.backlog),
            season=state.season.extended(max(state.demand.last, default=0.0), slots, rule.period_slots),
        )

    def backdate(self, cost: float, slots: float) -> None:
        """Record spend that was missed in the last `slots`, which have been charged. Then `place` the period anew."""
        books, cost = self.state.books, _amount(cost)
        history = books.history.plus(History((_amount(slots),), (cost,)), cost, self._rule.period_slots)
        backlog = books.backlog + max(cost - self._rule.budget_per_slot * slots, 0.0) if books.budget_per_slot else 0.0
        self.state = replace(self.state, books=replace(books, history=history, backlog=backlog))

    def room(self, slots_left: float | None = None) -> float:
        """The most that the present slot may spend for the budget to hold, if later ones spend their least."""
        return self._rule.room(self.state, self._slots_left(slots_left), self.least_per_slot)

    def ignore_choices(self) -> None:
        """Call while the prices are not put to use, so that what is spent then is not held against the estimates."""
        self.state = replace(self.state, calibration=replace(self.state.calibration, estimates=()))

    def place(self, elapsed_slots: float, spent: float) -> None:
        """Say where the present period stands, if periods are not simply counted off from the first slot."""
        self.state = replace(self.state, books=replace(self.state.books, elapsed_slots=elapsed_slots, spent=spent))

    @property
    def spent(self) -> float:
        """The spend of the present period."""
        return self.state.books.spent

    @property
    def slots_left(self) -> float:
        return self._rule.period_slots - self.state.books.elapsed_slots

    @property
    def backlog(self) -> float:
        """The paper's virtual queue. It is kept under "auto" too, but does not set the price there."""
        return self.state.books.backlog

    @property
    def least_per_slot(self) -> float:
        """The smallest budget that could be met: what a slot spends, of late, at the highest price."""
        demand, calibration = self.state.demand, self.state.calibration
        unexplained = calibration.unexplained if self.state.level >= self._top else 0.0
        return calibration.factor * demand.least + unexplained

    @property
    def can_be_met(self) -> bool:
        return self.state.books.budget_per_slot is None or self.least_per_slot <= self._rule.budget_per_slot

    @property
    def projection(self) -> float:
        """What the present period will have spent by its end: at the pace so far, as far as "auto" lets it."""
        books, period = self.state.books, self._rule.period_slots
        known_slots = min(sum(books.history.slots), period)
        pace = float(books.history.spent_in(known_slots)) / known_slots if known_slots else 0.0
        unchecked = self.spent + pace * self.slots_left
        if self._v != "auto" or books.budget_per_slot is None:
            return unchecked
        return max(min(unchecked, books.budget_per_slot * period), self.spent + self.least_per_slot * self.slots_left)

    def _slots_left(self, of_the_run: float | None) -> float:
        return self.slots_left if of_the_run is None else min(of_the_run, self.slots_left)

    def _price(self, level: float) -> float:
        return 0.0 if level <= LOWEST else self._max_price if level >= self._top else 2.0**level

    def _remember(self, spend_curve: SpendCurve, choice: Choice) -> None:
        state, demand = self.state, self.state.demand
        at_an_end = {LOWEST: halfway_level(demand), spend_curve.top: demand.centre}
        centre = at_an_end.get(choice.level, choice.level)
        spend_curve.sample(centre, state.turn)
        demand = learned(demand, spend_curve, centre)
        if not choice.settled and demand.usual.weight <= 1:  # Nothing is known yet, and this slot was mostly a guess.
            demand = replace(demand, usual=Average(demand.usual.spends))
        estimates = (*spend_curve.estimates([choice.level]), *state.calibration.estimates)
        calibration = replace(state.calibration, estimates=estimates[: self._rule.late_slots + 1])
        turn = (state.turn + 1) % _TURNS
        self.state = replace(
            state, demand=demand, calibration=calibration, level=choice.level, stride=choice.stride, turn=turn
        )


def _amount(number: float) -> float:
    """A number that cannot spoil the state: NaN and negative ones count as 0."""
    return min(float(number), MAX_AMOUNT) if number > 0 else 0.0
