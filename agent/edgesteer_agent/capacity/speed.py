"""A service's speed from its workers' busy times: what to leave out, and when it has changed."""

import math
from operator import mul
from statistics import fmean

_STALL_S, _STALL_RATIO = 1.0, 30  # past the longest of several hundred answers under a heavy tail
_CHANGE_DEVIATIONS = 4.0
_LEAST_VARIATION = 0.5
_ENOUGH_TIMES = 100


def mean_without_stall(busy_s: list[float], workers: int) -> float:
    """One stall, as when a model is loaded, holds up an answer of each worker, and says nothing of the next."""
    ordered = sorted(busy_s)
    longest_s = max(_STALL_RATIO * fmean(ordered[: max(len(ordered) - workers, 1)]), _STALL_S)
    return fmean(each for each in ordered if each <= longest_s)


def before_change(busy_s: list[float], unqueued_s: list[float]) -> int:
    """How many of these answers came before the service changed its speed; 0 if it did not.

    The workers' busy time gives the speed. How much requests vary shows only in the latency of those that did not
    wait; the others have 0 in `unqueued_s`. A fall is judged on a plain scale: where few requests make most of
    the work, it takes many to show one.
    """
    recent = 4
    while (before := len(busy_s) - recent) > 0:
        ratio = fmean(busy_s[before:]) / fmean(busy_s[:before])
        deviations = max(math.log(ratio), 1 - ratio) / math.sqrt(1 / recent + 1 / before) / _CHANGE_DEVIATIONS
        if deviations > _LEAST_VARIATION and deviations > _variation(list(filter(None, unqueued_s[:before]))):
            return before
        recent *= 2
    return 0


def _variation(times_s: list[float]) -> float:
    """The standard deviation over the mean. Until there are many, it is taken to be an exponential's at least."""
    if not times_s:
        return 1.0
    variation = math.sqrt(max(fmean(map(mul, times_s, times_s)) / fmean(times_s) ** 2 - 1, 0))
    return max(variation, 1.0 if len(times_s) < _ENOUGH_TIMES else 0.0)
