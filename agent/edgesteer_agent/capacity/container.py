"""Capacity from a container's CPU limit. A thread asks Docker, so that the main loop never waits for it."""

import logging
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edgesteer_agent.capacity.cpu import CpuModel, CpuSample, Span
from edgesteer_agent.capacity.curve import ServiceCurve
from edgesteer_agent.capacity.source import Capacity
from edgesteer_agent.readings import Timing
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

_EVERY_S = 0.9
_STALE_S = 30.0
_STOPPED_STALE_S = 3.0
_MAX_WAITING = 64


class NoSample(Exception):
    """Docker did not tell. The message gives the cause and the fix."""


class _Batch(NamedTuple):
    """What the service finished between two readings of the proxy."""

    began_at: float
    ended_at: float
    answers: int
    errors: int
    durations_s: list[float]

    def split(self, at: float) -> tuple["_Batch", "_Batch"]:
        """Docker and the proxy are read at different moments, so a sample falls inside a batch."""
        part = min(max((at - self.began_at) / max(self.ended_at - self.began_at, 1e-9), 0), 1)
        answers, errors, timed = (round(part * count) for count in (self.answers, self.errors, len(self.durations_s)))
        return (
            _Batch(self.began_at, at, answers, errors, self.durations_s[:timed]),
            _Batch(at, self.ended_at, self.answers - answers, self.errors - errors, self.durations_s[timed:]),
        )


class Container:
    """With a known limit on requests at once, the curve caps the rate too. While Docker is silent, it alone counts."""

    def __init__(self, sample: Callable[[], CpuSample], workers: int | None, most: int | None = None) -> None:
        self._workers, self._most = workers, most
        self._curve = ServiceCurve(workers, most)
        self._model = CpuModel()
        self._last: CpuSample | None = None
        self._batches: deque[_Batch] = deque()
        self._samples: deque[CpuSample] = deque(maxlen=1)
        self._now = 0.0
        threading.Thread(target=_watch, args=(sample, weakref.ref(self._samples)), name="docker", daemon=True).start()

    def observe(self, timings: Sequence[Timing], answers: int, errors: int, now: float) -> None:
        self._curve.observe(timings, answers, errors, now)
        self._batches.append(_Batch(self._now, now, answers, errors, [timing.duration_s for timing in timings]))
        self._now = now
        if self._samples:
            self._take(self._samples.pop())
        elif len(self._batches) > _MAX_WAITING:
            self._batches.popleft()

    def capacity(self) -> Capacity:
        last, curve = self._last, self._curve.capacity()
        if last is None or self._now - last.at > (_STALE_S if last.cpus else _STOPPED_STALE_S):
            return curve
        by_cpu = self._model.capacity()
        if not last.cpus:
            return Capacity(self._workers or by_cpu.workers, 0.0)
        if self._workers is None and self._most is None and curve.sheds_past is None:
            return by_cpu
        if by_cpu.rps is None or (curve.rps is not None and curve.rps <= by_cpu.rps):
            return curve
        return Capacity(min(by_cpu.workers, curve.workers), by_cpu.rps, sheds_past=curve.sheds_past)

    def _take(self, sample: CpuSample) -> None:
        before, self._last = self._last, sample
        earlier, later = self._batches.pop().split(sample.at)
        batches, self._batches = [*self._batches, earlier], deque([later])
        if before and before.cpus and sample.cpus and sample.used_s >= before.used_s and len(batches) <= _MAX_WAITING:
            answers, errors = sum(batch.answers for batch in batches), sum(batch.errors for batch in batches)
            durations_s = [duration_s for batch in batches for duration_s in batch.durations_s]
            self._model.learn(Span(sample.at - before.at, sample.used_s - before.used_s, answers, errors, durations_s))
        if before and before.cpus != sample.cpus:
            self._curve = ServiceCurve(self._workers, self._most)  # its service time held for the old limit
        if sample.cpus:
            self._model.set_limit(sample.cpus)


def _watch(sample: Callable[[], CpuSample], mailbox: weakref.ref[deque[CpuSample]]) -> None:
    """Ends with its source, as when a reload replaces that."""
    throttle = Throttle(log, every_s=600)
    while (samples := mailbox()) is not None:
        started = time.monotonic()
        try:
            samples.append(sample())
        except NoSample as error:
            throttle.warn("docker", f"{error}. Meanwhile, capacity comes from the requests' timings")
        del samples
        time.sleep(max(started + _EVERY_S - time.monotonic(), 0.05))
