"""One service's budget: which one is in force, the pacer that holds it, and what to show of it."""

import math

from edgesteer_controller.budget import Pacer, PacerState
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import BudgetChange, Checkpoint
from edgesteer_controller.live.view import BudgetView

_AIM = 0.96  # spend is measured late and comes in bursts, so aim a little under


class Spending:
    """Made anew whenever the checkpoint or the budget is replaced."""

    def __init__(self, settings: ControllerSettings, service_id: str, state: Checkpoint) -> None:
        service = settings.service(service_id)
        per_s = None if service.budget is None else float(service.budget)
        self._configured = per_s, float(service.budget_period or settings.default_period_s(service.budget))
        if state.budget_change and state.budget_change.replaces != self._configured:
            state.budget_change = None
        change = state.budget_change
        self.per_s, self.period_s = (change.per_s, change.period_s) if change else self._configured
        self._slot_s = float(settings.slot)
        self._v = service.v
        self._state = state
        if state.slot_s != self._slot_s:
            state.pacer, state.slot_s = self._in_new_slots(state), self._slot_s
        self.pacer = self._pacer(state.pacer)
        # In shadow nothing is spent, so predictions are charged to books of their own.
        self.pricer = self._pacer(None) if settings.shadow else self.pacer

    def change(self, per_s: float | None, period_s: float) -> BudgetChange:
        return BudgetChange(per_s, period_s, self._configured)

    def charge(self, cost: float, elapsed_s: float) -> None:
        self.pacer.charge(cost, elapsed_s / self._slot_s)
        self._state.total_spend = min(self._state.total_spend + cost, 1e18)
        self._state.pacer = self.pacer.state

    @property
    def is_over(self) -> bool:
        """Whether spend runs ahead, and the period's budget is gone or the least that serves everyone is more."""
        pacer = self.pricer
        if self.per_s is None or pacer.backlog == 0:
            return False
        return pacer.spent > self.per_s * self.period_s or not pacer.can_be_met

    def view(self, price_s: float) -> BudgetView:
        pacer = self.pricer
        return BudgetView(
            per_s=self.per_s,
            period_s=self.period_s,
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

    def _pacer(self, state: PacerState | None) -> Pacer:
        per_slot = None if self.per_s is None else self.per_s * self._slot_s
        return Pacer(per_slot, self.period_s / self._slot_s, self._v, state, aim=_AIM)

    def _in_new_slots(self, state: Checkpoint) -> PacerState:
        """Carry the period's spend and its elapsed time over to another slot length."""
        pacer, books = self._pacer(None), state.pacer.books
        pacer.charge(books.spent, books.elapsed_slots * state.slot_s / self._slot_s)
        return pacer.state
