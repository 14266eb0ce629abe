"""Piecewise linear curves, and the knots at which spend is remembered."""

import functools
import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from edgesteer_controller.budget.state import HIGHEST, LOWEST

FINEST = 0.125
_CLOSEST = 0.25  # with four knots a side at each scale, that makes under 40 in all


class Curve(NamedTuple):
    """Straight between its points, and flat beyond them."""

    xs: Sequence[float]
    ys: Sequence[float]

    def at(self, x: float) -> float:
        xs, ys = self
        after = bisect_right(xs, x)
        if after == 0 or after == len(xs):
            return ys[-1 if after else 0]
        return ys[after - 1] + (ys[after] - ys[after - 1]) * (x - xs[after - 1]) / (xs[after] - xs[after - 1])


def knots(centre: float) -> tuple[float, ...]:
    """Levels that lie close together near `centre` and ever wider apart away from it, over the whole range.

    They are the nearest multiples of each power of two, so a small move of the centre keeps all but the closest.
    """
    return _knots(math.floor(centre / _CLOSEST))


@functools.lru_cache(maxsize=256)
def _knots(cell: int) -> tuple[float, ...]:
    levels = {(((cell >> power) + offset) << power) * _CLOSEST for power in range(8) for offset in range(-3, 5)}
    return (LOWEST, *sorted(level for level in levels if LOWEST < level < HIGHEST), HIGHEST)
