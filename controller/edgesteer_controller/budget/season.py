"""Demand that repeats with the period, as a factory's shifts do. It counts only as far as it has repeated."""

import math
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from edgesteer_controller.budget.history import Amount, Floats

_PARTS = 24  # of a period: the hours of a day
_CHANCE = 2 / math.sqrt(_PARTS)  # two standard errors of a correlation between unrelated periods


class Season(msgspec.Struct, frozen=True):
    """What would have been spent at no price in each part of the last two periods, oldest first, and in the part that
    has been open for `open_slots`."""

    period_slots: Amount = 0.0
    parts: Annotated[tuple[Amount, ...], msgspec.Meta(max_length=2 * _PARTS)] = ()
    open_part: Amount = 0.0
    open_slots: Amount = 0.0

    def extended(self, demand: float, slots: float, period_slots: float) -> "Season":
        """After `slots` more with `demand` each. Months differ in length; any greater change of period starts anew."""
        if not 0.85 < self.period_slots / period_slots < 1.15 or slots > period_slots:
            return Season(period_slots)
        width, parts, part, age = period_slots / _PARTS, self.parts, self.open_part, self.open_slots
        while age + slots >= width:
            taken = max(width - age, 0.0)
            parts, part, age, slots = (*parts, part + demand * taken), 0.0, 0.0, slots - taken
        return Season(period_slots, parts[-2 * _PARTS :], part + demand * slots, age + slots)


class SeasonAhead(NamedTuple):
    """The next so many slots will have the demand of `usual_slots` usual ones. `trust` is from 0 to 1."""

    usual_slots: Floats
    trust: float


def season_ahead(season: Season, slots: Floats, memory_slots: float) -> SeasonAhead:
    """A usual slot is a mean that fades over `memory_slots`, and so itself rises and falls with the season."""
    if len(season.parts) < 2 * _PARTS or not max(season.parts):
        return SeasonAhead(slots, 0.0)
    before, last = np.reshape(season.parts, (2, _PARTS)) / max(season.parts)
    agreement = 2 * np.cov(before, last, bias=True)[0, 1] / (np.var(before) + np.var(last) + 1e-12)
    if (trust := float(agreement - _CHANCE) / (1 - _CHANCE)) <= 0:
        return SeasonAhead(slots, 0.0)
    shape, width = (before + last) / 2, season.period_slots / _PARTS
    usual = np.average(shape, weights=np.exp(np.arange(-_PARTS, 0) * width / memory_slots))
    edges, so_far = np.arange(2 * _PARTS + 1) * width, np.cumsum([0.0, *shape, *shape]) * width / usual
    now = season.open_slots + 1
    seasonal = np.interp(now + slots, edges, so_far) - np.interp(now, edges, so_far)
    return SeasonAhead(trust * seasonal + (1 - trust) * slots, trust)
