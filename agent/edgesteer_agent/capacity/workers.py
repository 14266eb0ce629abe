"""Capacity from a known number of workers and a learned service time.

Latency is no guide to service time once requests queue, and throughput is none while workers idle. Busy worker time
per good answer is right at any load: with arrivals and departures each sorted, the k-th request gets a worker when it
has arrived and the (k - workers)-th has left.
"""

import math
from collections.abc import Sequence

from edgesteer_agent.capacity.source import Capacity
from edgesteer_agent.readings import Timing
from edgesteer_common.protocol.messages import MAX_RATE_RPS

_MEMORY_ANSWERS = 500
_RECENT_ANSWERS = 25
_MIN_ANSWERS = 3
_STALE_S = 10.0
_MIN_SERVICE_S = 1e-4


class Workers:
    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._last_departures: list[float] = []
        self._answered_at = 0.0
        self._busy_s = self._good = 0.0
        self._recent_busy_s = self._recent_good = 0.0

    def capacity(self) -> Capacity:
        if self._good < _MIN_ANSWERS:
            return Capacity(self._workers, None)
        return Capacity(
            self._workers, min(self._workers / max(self._busy_s / self._good, _MIN_SERVICE_S), MAX_RATE_RPS)
        )

    def observe(self, timings: Sequence[Timing], answers: int, errors: int, now: float) -> None:
        if not timings:
            self._forget_if_stale(now)
            return
        self._answered_at = now
        busy_s = self._busy_time(timings)
        timings_were_lost = len(timings) < 0.8 * answers - 2 * self._workers
        if not timings_were_lost and errors <= len(timings) / 2:
            self._learn(busy_s, len(timings) - errors)

    def _forget_if_stale(self, now: float) -> None:
        """One slow spell could otherwise keep all traffic, and so all news, away for good."""
        if self._good and now - self._answered_at > max(_STALE_S, 10 * self._busy_s / self._good):
            self._busy_s = self._good = self._recent_busy_s = self._recent_good = 0.0

    def _busy_time(self, timings: Sequence[Timing]) -> float:
        arrivals = sorted(timing.ended_at - timing.duration_s for timing in timings)
        departures = sorted(timing.ended_at for timing in timings)
        earlier = [at for at in self._last_departures if at <= departures[0]]  # later ones mean the clock stepped back
        freed = [-math.inf] * (self._workers - len(earlier)) + earlier + departures
        self._last_departures = freed[-self._workers :]
        return sum(left - max(came, free) for came, left, free in zip(arrivals, departures, freed, strict=False))

    def _learn(self, busy_s: float, good: int) -> None:
        kept = math.exp(-good / _MEMORY_ANSWERS)
        self._busy_s, self._good = self._busy_s * kept + busy_s, self._good * kept + good
        self._recent_busy_s += busy_s
        self._recent_good += good
        if self._recent_good >= _RECENT_ANSWERS:
            if self._has_changed():
                self._busy_s, self._good = self._recent_busy_s, self._recent_good
            self._recent_busy_s = self._recent_good = 0

    def _has_changed(self) -> bool:
        """Whether recent answers differ from the rest by more than exponential service times would explain."""
        recent_s = max(self._recent_busy_s / self._recent_good, _MIN_SERVICE_S)
        usual_s = max(self._busy_s / self._good, _MIN_SERVICE_S)
        return abs(math.log(recent_s / usual_s)) > 3 / math.sqrt(self._recent_good)
