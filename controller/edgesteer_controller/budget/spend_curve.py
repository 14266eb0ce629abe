"""Ask the caller what the present slot would spend, at as few prices as it allows."""

import math
from bisect import bisect_left, insort
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edgesteer_controller.budget.curve import FINEST, Curve, knots
from edgesteer_controller.budget.state import LOWEST, MAX_AMOUNT

Excess = Callable[[float, float], float]
"""From a level and the present slot's spend at it: by how much a slot would overspend. It falls as the level rises."""

AMPLE_TRIALS = 8
_WIDEST_STRIDE = 32.0


class Choice(NamedTuple):
    """`settled` is false if the trials ran out while the search was still far from its answer."""

    level: float
    stride: float
    settled: bool = True


class SpendCurve:
    """The present slot's spend: asked for at a few levels, and elsewhere taken to fall as the `last` slot's did.

    `top` is the highest level allowed, and `centre` the one near which spend is known to change.
    """

    def __init__(
        self, ask: Callable[[float], float], trial_solves: int, top: float, last: Curve, centre: float
    ) -> None:
        self.top = top
        self._ask, self._left, self._last, self._centre = ask, trial_solves, last, min(centre, top)
        self._spends: dict[float, float] = {}
        self._levels: list[float] = []

    def spend(self, level: float) -> float:
        if level not in self._spends:
            self._left -= 1
            self._spends[level] = self._ask(level)
            insort(self._levels, level)
        return self._spends[level]

    def search(self, excess: Excess, stride: float) -> Choice:
        """The lowest level with no excess: stride out from a guess until the sign changes, then halve the gap."""
        near = self._guess(excess)
        if near in (LOWEST, self.top):
            if (excess(near, self.spend(near)) > 0) == (near == self.top):
                return Choice(near, stride)
            stride = max(stride, 1.0)
            near = min(max(self._guess(excess), self._centre - stride), self._centre + stride, self.top)
            if self._left <= 0:
                return Choice(near, stride, settled=False)
        return self._stride_out(excess, near, stride)

    def sample(self, centre: float, turn: int) -> None:
        """Use the trials that are left on the knots that later slots may need, nearest first or else in turns."""
        inner = (knot for knot in knots(centre) if knot % 0.5 == 0 and LOWEST < knot < self.top)
        wanted = [self.top, LOWEST, *sorted(inner, key=lambda knot: abs(knot - centre))]
        first = turn % 12 if self._left < AMPLE_TRIALS else 0
        for knot in wanted[first:] + wanted[:first]:
            if self._left > 0 and not self._is_known(knot):
                self.spend(knot)

    def estimates(self, levels: Sequence[float]) -> list[float]:
        """The spend at each of `levels`, with no further trial."""
        if not self._levels:
            return [self._last.at(level) for level in levels]
        least = min(self._last.at(self.top), *self._spends.values())
        known = {self.top: least, LOWEST: self._guess_at_no_price(), **self._spends}
        asked = sorted(known)
        spends = []
        for level in levels:
            after = min(max(bisect_left(asked, level), 1), len(asked) - 1)
            low, high = asked[after - 1], asked[after]
            drop = known[low] - known[high]
            spends.append(known[high] + (drop * self._share_left(low, level, high) if drop and level < high else 0.0))
        return spends

    def _stride_out(self, excess: Excess, near: float, stride: float) -> Choice:
        def over(level: float) -> float:
            return excess(level, self.spend(level))

        start, rising = near, over(near) > 0
        while near != (self.top if rising else LOWEST):
            if self._left < AMPLE_TRIALS:
                guess = self._guess(excess)
                if abs(guess - near) < FINEST / 2 and math.isclose(*self.estimates([guess, near]), rel_tol=0.1):
                    return Choice(guess, FINEST)  # Near enough: a scarce trial is of more use as a sample.
                stride = max(stride, min(1.2 * abs(guess - near), 4.0))
            if self._left <= 0:  # Going on unseen is safe upwards only.
                level = min(near + stride, self.top) if rising else max(near - min(stride / 4, 0.25), LOWEST)
                return Choice(level, stride, settled=False)
            far = min(near + stride, self.top) if rising else max(near - stride, LOWEST)
            if (over(far) > 0) != rising:
                level, gap = self._narrow(over, min(near, far), max(near, far))
                return Choice(level, min(max(FINEST, gap / 4, abs(level - start) / 4), _WIDEST_STRIDE), gap <= 1)
            near, stride = far, min(stride * (4 if self.spend(far) == self.spend(near) else 2), _WIDEST_STRIDE)
        return Choice(near, 1.0)

    def _guess(self, excess: Excess) -> float:
        """Where the estimates put the lowest level with no excess."""
        levels = sorted({*(knot for knot in self._last.xs if knot < self.top), *self._levels, LOWEST, self.top})

        def over(level: float) -> float:
            return excess(level, self.estimates([level])[0])

        after = bisect_left(levels, True, key=lambda level: over(level) <= 0)
        if after in (0, len(levels)):
            return self.top if after else LOWEST
        return _crossing(over, levels[after - 1], levels[after])

    def _narrow(self, over: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
        while self._left > 0 and high - low > FINEST * 1.01:
            middle = (low + high) / 2
            low, high = (middle, high) if over(middle) > 0 else (low, middle)
        return _crossing(over, low, high), high - low

    def _is_known(self, level: float) -> bool:
        """Whether the trials on both sides are so close, in level or in spend, that another would add nothing."""
        after = bisect_left(self._levels, level)
        if not 0 < after < len(self._levels):
            return False
        low, high = self._levels[after - 1], self._levels[after]
        return high - low <= 2 * FINEST or self._spends[low] <= 1.03 * self._spends[high]

    def _guess_at_no_price(self) -> float:
        lowest = self._levels[0]
        spend, before = self._spends[lowest], self._last.at(lowest)
        scale = min(max(spend / before, 0.25), 4.0) if before else 1.0
        return min(spend + max(self._last.at(LOWEST) - before, 0.0) * scale, MAX_AMOUNT)

    def _share_left(self, low: float, level: float, high: float) -> float:
        """The share of the drop from `low` to `high` still to come at `level`: as last slot, else a smooth step."""
        at_low, at_level, at_high = map(self._last.at, (low, level, high))
        if at_low - at_high <= 1e-3 * at_low:
            pivot = min(max(self._centre, low), high)
            at_low, at_level, at_high = (1 / (1 + math.exp2(each - pivot)) for each in (low, level, high))
        return min(max((at_level - at_high) / (at_low - at_high or 1.0), 0.0), 1.0)


def _crossing(over: Callable[[float], float], low: float, high: float) -> float:
    """Where a straight line between an excess at `low` and none at `high` meets zero."""
    above, below = over(low), over(high)
    return min(low + (high - low) * (above / (above - below)), high) if above > 0 >= below else high
