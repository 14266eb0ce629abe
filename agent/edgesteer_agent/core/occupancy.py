"""Tells what is merely open from what is work: an idle stream or a slow upload holds no worker.

A stream is an answer that goes on for long after its head. Streams are taken to be idle, unless the service slows down
when more of them are open, as one that makes tokens does.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Sequence
from statistics import fmean

from edgesteer_agent.readings import BUFFERED_BYTES, Timing

STREAM_S = 1.0
_READINGS = 256
_SAMPLES = 200
_LEAST_SAMPLES = 4
_SLOWDOWN = math.log(2)
_DEVIATIONS = 3.0
_VERDICT_S = 60.0  # then streams must show again that they are work: the guard may have kept the proof away
_UPLOAD_MEMORY_S = 10.0


def is_stream(timing: Timing) -> bool:
    return timing.head_s is not None and timing.duration_s - timing.head_s > STREAM_S


def is_slow_upload(timing: Timing) -> bool:
    """Whether most of its time went on the rest of its body, if that came at the pace of the start.

    A body that would have fitted the proxy's buffer, and had not all come, has outlasted the proxy's patience.
    """
    rest_s = timing.upload_s * (timing.request_bytes / BUFFERED_BYTES - 1)
    return not timing.is_whole and not 0 < rest_s <= timing.duration_s / 2


class StreamCounter:
    """Counts one destination's open streams: the answers that were under way `STREAM_S` ago, and still are."""

    def __init__(self, under_way: int = 0) -> None:
        self.streams = 0
        self._under_way = under_way
        self._earlier: deque[tuple[float, int]] = deque()

    def observe(self, heads: int, timings: Sequence[Timing], in_flight: int, taken_at: float) -> None:
        began = [timing.began_at + timing.head_s for timing in timings if timing.head_s is not None]
        # Counters and timings are read a moment apart, so either may be ahead until the next reading.
        self._under_way = min(max(self._under_way + heads, 0) - len(began), in_flight)
        self._earlier = deque(
            (at, min(count - sum(head_at <= at for head_at in began), in_flight) if count > 0 else 0)
            for at, count in self._earlier
            if at < taken_at
        )
        self._earlier.append((taken_at, self._under_way))
        while len(self._earlier) > 1 and self._earlier[1][0] <= taken_at - STREAM_S:
            self._earlier.popleft()
        is_old_enough = self._earlier[0][0] <= taken_at - STREAM_S
        self.streams = max(min(count for _, count in self._earlier), 0) * is_old_enough


class Occupancy:
    """Watches the requests that the local service answers."""

    def __init__(self) -> None:
        self.streams_work = False
        self.uploads = 0.0
        """The mean number of slow uploads under way."""
        self._open: deque[tuple[float, int]] = deque(maxlen=_READINGS)
        # The streams that a request found open, and the logarithm of a time. Kinds are not compared with each other.
        self._plain, self._heads, self._bodies = (deque[tuple[int, float]](maxlen=_SAMPLES) for _ in range(3))
        self._proved_at = -math.inf

    def observe(self, timings: Sequence[Timing], streams: int, taken_at: float, elapsed_s: float, now: float) -> None:
        kept = math.exp(-elapsed_s / _UPLOAD_MEMORY_S)
        upload_s = sum(timing.duration_s for timing in timings if is_slow_upload(timing))
        self.uploads = self.uploads * kept + upload_s / _UPLOAD_MEMORY_S
        self._open.append((taken_at, streams))
        if any(count for _, count in self._open):
            self._sample(timings[-_SAMPLES:])
            if timings and any(map(_slower_with_more, (self._plain, self._heads, self._bodies))):
                self._proved_at = now
        else:
            self._sample(timings[-_LEAST_SAMPLES:])
        self.streams_work = now - self._proved_at < _VERDICT_S

    def work(self, timings: Iterable[Timing]) -> list[Timing]:
        """Those that held a worker throughout."""
        return [each for each in timings if (self.streams_work or not is_stream(each)) and not is_slow_upload(each)]

    def _sample(self, timings: Sequence[Timing]) -> None:
        for timing in timings:
            if timing.head_s is not None and not timing.failed and timing.is_whole:
                found = self._open[max(bisect_right(self._open, (timing.began_at, 0)) - 1, 0)][1]
                (self._heads if is_stream(timing) else self._plain).append((found, math.log(max(timing.head_s, 1e-3))))
                if is_stream(timing):
                    self._bodies.append((found, math.log(timing.duration_s)))


def _slower_with_more(samples: Sequence[tuple[int, float]]) -> bool:
    """Whether those that found more streams open than usual took twice as long as the others, beyond doubt."""
    if len({found for found, _ in samples}) < 2:
        return False
    usual = fmean(found for found, _ in samples)
    fewer, more = ([log_s for found, log_s in samples if (found > usual) == side] for side in (False, True))
    if min(len(fewer), len(more)) < _LEAST_SAMPLES:
        return False
    deviation = math.sqrt(
        sum((fmean(each * each for each in side) - fmean(side) ** 2) / len(side) for side in (fewer, more)) + 1e-9
    )
    return fmean(more) - fmean(fewer) > max(_SLOWDOWN, _DEVIATIONS * deviation)
