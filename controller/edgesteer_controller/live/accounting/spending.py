"""One service's budget: which one is in force, the pacer that holds it, and what to show of it."""

import math
from statistics import median_low

from msgspec.structs import replace

from edgesteer_common.config.values import Rate
from edgesteer_controller.budget import Pacer, PacerState
from edgesteer_controller.budget.pacer import LIVE_LATE_SLOTS, MAX_LATE_SLOTS
from edgesteer_controller.live.accounting import periods
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import BudgetChange, Checkpoint
from edgesteer_controller.live.view import BudgetView

_AIM = 0.96  # spend is measured late and comes in bursts, so aim a little under
_TOLERANCE = 1.2  # so that noise in a small budget raises no alarm
_RELEASED_BOOKS = "released"


class Spending:
    """Made anew whenever the checkpoint or the budget is replaced."""

    def __init__(self, settings: ControllerSettings, service_id: str, state: Checkpoint) -> None:
        service = settings.service(service_id)
        per_s = None if service.budget is None else float(service.budget)
        self._configured = per_s, float(service.budget_period or settings.default_period_s(service.budget))
        if state.budget_change and state.budget_change.replaces != self._configured:
            state.budget_change = None
        terms = state.budget_change or self.change(service.budget, self._configured[1])
        self.per_s, self.period_s, self._span_s = terms.per_s, terms.period_s, terms.span_s
        self._first_start = service.first_start()
        self._slot_s = float(settings.slot)
        self._v = service.v
        self._shadow = settings.shadow
        self._state = state
        self._open_books()
        self._period = self._present_period()
        self._late_slots = self._lateness()
        self._make_pacers(None)
        self._enter_period()

    @property
    def rate(self) -> Rate | None:
        """The budget as it was written."""
        return None if self.per_s is None else Rate.of(self.per_s, self._span_s)

    def change(self, per_s: float | None, period_s: float) -> BudgetChange:
        """`per_s` may be a `Rate`, which knows its unit."""
        span_s = min(float(getattr(per_s, "span_s", 1.0)), 1e9)
        return BudgetChange(None if per_s is None else min(float(per_s), 1e18), period_s, self._configured, span_s)

    def charge(self, cost: float, elapsed_s: float, unix_s: float | None = None) -> None:
        """`unix_s` is the time of day. While it is unknown or absurd, the books reckon it from the last likely one."""
        state = self._state
        if state.paused:
            self.pacer.ignore_choices()
        self.pacer.charge(cost, elapsed_s / self._slot_s)
        state.pacer = self.pacer.state
        state.total_spend = min(state.total_spend + cost, 1e18)
        state.clock_s += elapsed_s
        state.unix_s = unix_s if unix_s and periods.is_likely(unix_s) else state.unix_s and state.unix_s + elapsed_s
        self._enter_period()

    def backdate(self, cost: float, span_s: float) -> None:
        """Charge what sites spent over the last `span_s` while they were cut off, as if they had spent it evenly."""
        state = self._state
        self.pacer.backdate(cost, span_s / self._slot_s)
        state.pacer = self.pacer.state
        state.total_spend = min(state.total_spend + cost, 1e18)
        tally, in_earlier_periods = state.tallies[-1], cost * max(1 - self._period.elapsed_s / span_s, 0.0)
        tally.total_spend = min(tally.total_spend + in_earlier_periods, 1e18)
        self._enter_period()

    @property
    def is_over(self) -> bool:
        """Whether the budget is gone, or spend runs ahead and the least that serves everyone is more."""
        if self.per_s is None:
            return False
        pacer, allowed = self.pricer, self.per_s * self._period.paid_s
        last_period = pacer.state.books.history.spent_in(self.period_s / self._slot_s)
        if not self._period.fixed and last_period > _TOLERANCE * allowed:  # as after the budget was lowered
            return True
        return pacer.backlog > 0 and (pacer.spent > allowed or not pacer.can_be_met)

    def view(self, price_s: float) -> BudgetView:
        pacer = self.pricer
        return BudgetView(
            per_s=self._paced_per_s(),
            period_s=self._period.length_s,
            period_left_s=pacer.slots_left * self._slot_s,
            spent=pacer.spent,
            projected=pacer.projection,
            least_per_s=pacer.least_per_slot / self._slot_s,
            over=self.is_over,
            backlog=pacer.backlog,
            price_s=price_s if math.isfinite(price_s) else 0.0,
            total_spend=self._state.total_spend,
            total_forwards=self._state.total_forwards,
            set_by_operator=self._state.budget_change is not None,
        )

    def _open_books(self) -> None:
        """Bring a checkpoint of the first release, or of another slot length, up to date."""
        state, books = self._state, self._state.pacer.books
        if state.books_id is None:
            state.books_id = _RELEASED_BOOKS
        if state.slot_s != self._slot_s:
            books = replace(books, history=books.history.rescaled(state.slot_s / self._slot_s))
            state.pacer, state.slot_s = PacerState(books=books), self._slot_s

    def _present_period(self) -> periods.Period:
        """A calendar is of no use until some controller has known the time of day. Periods roll until then."""
        state = self._state
        if self._first_start is None or not (state.unix_s and periods.is_likely(state.unix_s)):
            return periods.counted_period(state.clock_s, self.period_s)
        return periods.calendar_period(state.unix_s, self._first_start, self.period_s, self._span_s)

    def _enter_period(self) -> None:
        before = self._period.terms, self._late_slots
        self._period = period = self._present_period()
        self._late_slots = self._lateness()
        if (period.terms, self._late_slots) != before:
            self._make_pacers(self.pricer.state)
        self.pacer.place(period.elapsed_s / self._slot_s, periods.spent_in(period, self.period_s, self._state))
        if self._shadow:
            elapsed_slots = period.elapsed_s / self._slot_s
            self.pricer.place(elapsed_slots, float(self.pricer.state.books.history.spent_in(elapsed_slots)))
        self._state.pacer = self.pacer.state

    def _lateness(self) -> int:
        """In slots. A forward is counted when it ends, so a slow service's spend is known later still."""
        service_s = min(median_low(self._state.service_s.values() or [0.0]), self.period_s / 8)
        return min(LIVE_LATE_SLOTS + int(service_s / self._slot_s), MAX_LATE_SLOTS)

    def _paced_per_s(self) -> float | None:
        return None if self.per_s is None else self.per_s * (self._period.paid_s / self._period.length_s)

    def _make_pacers(self, predicted: PacerState | None) -> None:
        """In shadow nothing is spent, so predictions are charged to books of their own."""
        self.pacer = self._pacer(self._state.pacer)
        self.pricer = self._pacer(predicted) if self._shadow else self.pacer

    def _pacer(self, state: PacerState | None) -> Pacer:
        per_s, period = self._paced_per_s(), self._period
        per_slot = None if per_s is None else per_s * self._slot_s
        slots, rolling = period.length_s / self._slot_s, not period.fixed
        return Pacer(per_slot, slots, self._v, state, aim=_AIM, rolling=rolling, late_slots=self._late_slots)
