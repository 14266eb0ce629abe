"""Learn what slots spend at each price."""

import math

from msgspec.structs import replace

from edgesteer_controller.budget.curve import Curve, knots
from edgesteer_controller.budget.spend_curve import SpendCurve
from edgesteer_controller.budget.state import Average, SpendHistory


def curve_of(spends: tuple[float, ...], centre: float) -> Curve:
    levels = knots(centre)
    return Curve(levels, spends if len(spends) == len(levels) else [0.0] * len(levels))


def learned(demand: SpendHistory, spend_curve: SpendCurve, centre: float) -> SpendHistory:
    """The demand with the present slot added, and its knots moved to `centre`."""
    levels = knots(centre)
    present = spend_curve.estimates(levels)

    def blended(average: Average) -> Average:
        curve, weight = curve_of(average.spends, demand.centre), average.weight
        before = curve.ys if curve.xs == levels else [max(curve.at(level), 0.0) for level in levels]
        spends = [(old * weight + now) / (weight + 1) for old, now in zip(before, present, strict=True)]
        return Average(tuple(spends), weight + 1)

    most_least = max(present[-1], demand.most_least)
    return SpendHistory(centre, tuple(present), blended(demand.recent), blended(demand.usual), most_least)


def faded(demand: SpendHistory, slots: float, recent_slots: float, usual_slots: float) -> SpendHistory:
    """The demand `slots` later, where the two averages look back about so many slots."""
    kept = math.exp(-slots / usual_slots)
    least = min(demand.usual.spends, default=0.0)
    return replace(
        demand,
        recent=Average(demand.recent.spends, demand.recent.weight * math.exp(-slots / recent_slots)),
        usual=Average(demand.usual.spends, demand.usual.weight * kept),
        most_least=least + max(demand.most_least - least, 0.0) * kept,
    )


def halfway_level(demand: SpendHistory) -> float:
    """Where usual spend is halfway down: the place to watch while the price is at an end of its range."""
    levels, spends = curve_of(demand.usual.spends, demand.centre)
    if spends[0] <= spends[-1]:
        return demand.centre
    return Curve([-spend for spend in spends], levels).at(-(spends[0] + spends[-1]) / 2)
