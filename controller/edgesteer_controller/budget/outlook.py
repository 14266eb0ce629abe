"""What the slots to come would spend at a price, set against what they may."""

import numpy as np

from edgesteer_controller.budget.demand import curve_of
from edgesteer_controller.budget.rules import Rule
from edgesteer_controller.budget.season import season_ahead
from edgesteer_controller.budget.spend_curve import Excess
from edgesteer_controller.budget.state import PacerState

_LASTS_PER_LATE_SLOT = 10.0
"""Where spend is charged late, a burst is taken to last this many times as long as it takes to see its cost."""


def excess_of(state: PacerState, rule: Rule, slots_left: float) -> Excess:
    """By how much a slot would overspend at the tightest horizon, if every slot from now on had one price.

    Later slots are expected to be like the usual ones, whatever the present one is like. So the price stays nearly
    level through a burst, and the burst gets the spend, as it would with hindsight.
    """
    calibration, demand = state.calibration, state.demand
    pending = sum(map(calibration.measure, calibration.estimates[: rule.late_slots]))
    slots, amounts, floor = rule.allowance(state, slots_left, pending)
    usual_slots, trust = season_ahead(state.season, slots - 1, rule.memory_slots)
    lasts = _LASTS_PER_LATE_SLOT * rule.late_slots * (1 - trust)
    like_now = lasts * -np.expm1((1 - slots) / (lasts or 1.0))
    like_usual = usual_slots * (1 - like_now / np.maximum(slots - 1, 1e-9))
    now_share, usual_share, allowed = (1 + like_now) / slots, like_usual / slots, amounts / slots
    usual, weight = curve_of(demand.usual.spends, demand.centre), demand.usual.weight

    def excess(level: float, estimate: float) -> float:
        now = calibration.measure(estimate)
        later = calibration.measure((usual.at(level) * weight + estimate) / (weight + 1))
        later = max(later, min(now, rule.least_share * rule.budget_per_slot))
        over = float((now_share * now + usual_share * later - allowed).max())
        return min(over, now - floor) if floor else over

    return excess
