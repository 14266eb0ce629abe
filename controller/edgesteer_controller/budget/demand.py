"""Learn what slots spend at each price."""

import math

from msgspec.structs import replace

from edgesteer_controller.budget.curve import Curve, knots
from edgesteer_controller.budget.spend_curve import SpendCurve
from edgesteer_controller.budget.state import Average, SpendHistory

_LEAST_MEMORY_SLOTS = 5.0  # of what cannot be avoided: enough to even out noise, and an operator is still told promptly


def curve_of(spends: tuple[float, ...], centre: float) -> Curve:
    levels = knots(centre)
    return Curve(levels, spends if len(spends) == len(levels) else [0.0] * len(levels))


def learned(demand: SpendHistory, spend_curve: SpendCurve, centre: float) -> SpendHistory:
    """The demand with the present slot added, and its knots moved to `centre`."""
    levels, usual, weight = knots(centre), curve_of(demand.usual.spends, demand.centre), demand.usual.weight
    present = spend_curve.estimates(levels)
    before = usual.ys if usual.xs == levels else [max(usual.at(level), 0.0) for level in levels]
    spends = tuple((old * weight + now) / (weight + 1) for old, now in zip(before, present, strict=True))
    return SpendHistory(
        centre=centre,
        last=tuple(present),
        usual=Average(spends, weight + 1),
        least=max(demand.least + (present[-1] - demand.least) / min(weight + 1, _LEAST_MEMORY_SLOTS), 0.0),
        most_least=max(present[-1], demand.most_least),
        idle_slots=0.0 if present[0] else demand.idle_slots,
    )


def faded(demand: SpendHistory, slots: float, memory_slots: float, period_slots: float) -> SpendHistory:
    """The demand `slots` later. A lull of a whole period is part of no cycle, and says nothing of what follows."""
    kept = math.exp(-slots / memory_slots)
    least = min(demand.usual.spends, default=0.0)
    weight = 0.0 if demand.idle_slots > max(period_slots, memory_slots) else demand.usual.weight * kept
    return replace(
        demand,
        usual=Average(demand.usual.spends, weight),
        most_least=least + max(demand.most_least - least, 0.0) * kept,
        idle_slots=demand.idle_slots + slots,
    )


def halfway_level(demand: SpendHistory) -> float:
    """Where usual spend is halfway down: the place to watch while the price is at an end of its range."""
    levels, spends = curve_of(demand.usual.spends, demand.centre)
    if spends[0] <= spends[-1]:
        return demand.centre
    return Curve([-spend for spend in spends], levels).at(-(spends[0] + spends[-1]) / 2)
