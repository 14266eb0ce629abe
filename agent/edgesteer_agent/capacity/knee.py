"""How many requests a service works on at once: the knee past which its latency rises with the number in flight.

A request's own size has nothing to do with how many it finds in flight, so the fit is fair for any mix of sizes. It is
made on the logarithm of latency, where a heavy tail is no louder than the rest.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

# A queue doubles its latency when its length doubles. A shared CPU gives 1.5 times at the least, and log2(1.5) is this.
_LEAST_SLOPE = 0.58
_EVIDENCE = 3.5**2  # a knee is ruled out when it fits this many variances worse than the best
_HOPE = 2.0**2  # less will do while no rise is seen: load shows up too high a knee, but not too low a one
_TIE = 0.1  # knees below the fewest ever seen in flight all fit alike
_LEAST_VARIANCE = 0.1**2  # timings are no more exact than this
_DIGITS = 4  # binary digits to which counts are told apart


class Knees(NamedTuple):
    """The knees that the timings allow. `most` is None if latency was never seen to rise."""

    least: int
    best: int
    most: int | None


def fit_knees(samples: Iterable[tuple[int, float]]) -> Knees:
    """Each sample is the number in flight, itself included, when a request came, and its latency."""
    logs = defaultdict(list)
    for in_flight, latency_s in samples:
        logs[_rounded(in_flight)].append(math.log(max(latency_s, 1e-3)))
    count = sum(map(len, logs.values()))
    if count < 3:
        return Knees(1, 1, None)
    mean = sum(map(sum, logs.values())) / count
    levels = [(math.log(level), len(ys), sum(ys) - mean * len(ys)) for level, ys in logs.items()]
    spread = sum((y - mean) ** 2 for ys in logs.values() for y in ys)
    top = max(logs)
    misfits = {knee: spread - _explained(levels, knee, count) for knee in _candidates(top)}
    best = min(misfits, key=misfits.__getitem__)
    variance = (misfits[best] + 1) / (count - 2) + _LEAST_VARIANCE  # with few samples, presume a spread
    allowed = [knee for knee, misfit in misfits.items() if misfit <= misfits[best] + _EVIDENCE * variance]
    best = max(knee for knee in allowed if misfits[knee] <= misfits[best] + _TIE * variance)
    if allowed[-1] < top:
        return Knees(allowed[0], best, allowed[-1])
    return Knees(min(knee for knee in allowed if misfits[knee] <= misfits[top] + _HOPE * variance), best, None)


def _explained(levels: list[tuple[float, int, float]], knee: int, count: int) -> float:
    """The sum of squares that a line accounts for which is flat up to `knee`, and then rises."""
    sum_x = sum_xx = sum_xy = 0.0
    log_knee = math.log(knee)
    for log_level, samples, sum_y in levels:
        if (x := log_level - log_knee) > 0:
            sum_x, sum_xx, sum_xy = sum_x + samples * x, sum_xx + samples * x * x, sum_xy + x * sum_y
    if (sum_xx := sum_xx - sum_x * sum_x / count) < 1e-9:
        return 0.0
    slope = max(sum_xy / sum_xx, _LEAST_SLOPE)
    return slope * (2 * sum_xy - slope * sum_xx)


def _candidates(top: int) -> list[int]:
    return sorted({_rounded(knee) for knee in range(1, top + 1)})


def _rounded(count: int) -> int:
    dropped = max(count.bit_length() - _DIGITS, 0)
    return count >> dropped << dropped
