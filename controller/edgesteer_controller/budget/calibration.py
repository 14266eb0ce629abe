"""Learn how measured spend relates to the caller's estimates."""

import math
from statistics import fmean

from msgspec.structs import replace

from edgesteer_controller.budget.rules import Rule
from edgesteer_controller.budget.state import MAX_AMOUNT, Calibration

_MOST_FACTOR = 20.0
_NOISE_MEMORY_SLOTS = 30


def calibrated(old: Calibration, cost: float, slots: float, rule: Rule) -> Calibration:
    """Set `cost` against the latest estimates. A long span, as after an outage, counts as no more than two slots."""
    if not old.estimates:
        return old
    estimate = slots * fmean(old.estimates)
    if len(old.estimates) <= rule.late_slots and cost < estimate:  # The first slots' spend may still be on its way.
        return old
    # Live, a wrong factor must spoil only a small part of a period. Exact spend differs only by solver, which stays.
    memory_slots = (
        max(rule.period_slots / 64, 2.5 * rule.late_slots) if rule.late_slots else max(rule.period_slots, 200)
    )
    share = 2 / slots if slots > 2 else 1.0
    kept = math.exp(-slots * share / memory_slots)
    measured, estimated = old.measured * kept + cost * share, old.estimated * kept + estimate * share
    error = (cost - slots * old.measure(fmean(old.estimates))) / math.sqrt(max(slots, 1.0))
    noise = math.sqrt(old.noise**2 + (min(abs(error), MAX_AMOUNT) ** 2 - old.noise**2) / _NOISE_MEMORY_SLOTS)
    new = replace(old, measured=measured, estimated=estimated, noise=noise, unexplained=0.0)
    if measured > _MOST_FACTOR * estimated:  # The estimates foresee none of this, so no factor explains it.
        return replace(new, unexplained=max(measured - old.factor * estimated, 0.0) / memory_slots)
    inertia = rule.budget_per_slot / 2 or 1e-300
    factor = (measured + inertia) / (estimated + inertia / old.factor)
    return replace(new, factor=min(max(factor, 1 / _MOST_FACTOR), _MOST_FACTOR))
