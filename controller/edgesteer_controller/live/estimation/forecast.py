"""A site's next arrival rate: steady through noise, and quick after a real shift."""

import math
from collections import deque

_MEMORY_SLOTS = 10.0
_LEAST_SLOTS = 0.2
_SHIFT_AT_ONCE = 4.0  # standard deviations
_SHIFT_IF_REPEATED = 2.2
_PARTIAL_SLOT_WEIGHT = 0.25  # a shift usually comes in mid-slot, so the first count after it is part old
_NOISE_SAMPLES = 40
_NOISE_QUANTILE, _NORMAL_AT_QUANTILE = 0.4, 0.524


class Forecast:
    """A mean of the slots since the last shift, of about the last ten at most.

    Noise is taken to be Poisson's or, if greater, what successive slots show. A low quantile of their differences
    measures that, so that frequent shifts do not pass for noise.
    """

    def __init__(self) -> None:
        self.rps = 0.0
        self._pooled, self._pooled_s = 0, 0.0
        self._weight = 0.0
        self._last_rps = 0.0
        self._last_surprise = 0.0
        self._differences: deque[float] = deque(maxlen=_NOISE_SAMPLES)

    def observe(self, arrivals: int, interval_s: float, slot_s: float) -> None:
        """Counts over a small part of a slot, as an agent sends before its first plan, are pooled first."""
        self._pooled += arrivals
        self._pooled_s += interval_s
        if self._pooled_s >= _LEAST_SLOTS * slot_s:
            self._update(self._pooled / self._pooled_s, self._pooled_s, min(self._pooled_s / slot_s, _MEMORY_SLOTS))
            self._pooled, self._pooled_s = 0, 0.0

    def _update(self, rps: float, interval_s: float, slots: float) -> None:
        poisson = math.sqrt(max((rps + self.rps) / 2, 1 / interval_s) / interval_s)
        surprise = 0.0
        if self._weight:
            surprise = (rps - self.rps) / (poisson * self.noise() * math.sqrt(1 + slots / max(self._weight, 1)))
            self._differences.append(abs(rps - self._last_rps) / (poisson * math.sqrt(2)))
        repeated = (
            surprise * self._last_surprise > 0 and min(abs(surprise), abs(self._last_surprise)) > _SHIFT_IF_REPEATED
        )
        shifted = not self._weight or abs(surprise) > _SHIFT_AT_ONCE or repeated
        if repeated:
            self.rps, self._weight = (rps + self._last_rps) / 2, 2 * slots
        elif shifted:
            self.rps, self._weight = rps, _PARTIAL_SLOT_WEIGHT * slots
        else:
            self._weight = min(self._weight + slots, _MEMORY_SLOTS)
            self.rps += (rps - self.rps) * slots / self._weight
        self._last_rps, self._last_surprise = rps, 0.0 if shifted else surprise

    def noise(self) -> float:
        """The noise as a multiple of Poisson's."""
        if len(self._differences) < 4:
            return 1.0
        return max(sorted(self._differences)[int(len(self._differences) * _NOISE_QUANTILE)] / _NORMAL_AT_QUANTILE, 1)
