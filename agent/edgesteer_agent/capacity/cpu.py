"""From a container's CPU limit and use to its capacity. No I/O.

The CPU allows (limit - idle use) / (CPU time of a request) requests a second, so a new limit counts at once. A service
that waits on something else may saturate sooner: a queue that stands while CPU is to spare shows that ceiling.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from edgesteer_agent.capacity.source import Capacity
from edgesteer_common.protocol.messages import MAX_RATE_RPS, MAX_WORKERS

_MEMORY_S = 8.0
_MEMORY_ANSWERS = 30
_MIN_ANSWERS = 3
_MIN_COST_S = 1e-5
_MAX_QUIET_SPANS = 120
_MIN_TIMINGS = 10
_CPU_TO_SPARE = 0.7  # of the limit
_QUEUED = 3.0  # times the usual latency, for three requests in four
_CREEP = 1.01  # how fast, in each span, the usual latency and the ceiling may rise unseen


class CpuSample(NamedTuple):
    """`cpus` is 0 while the container does not run. `used_s` is its CPU time since it started."""

    at: float
    cpus: float
    used_s: float


class Span(NamedTuple):
    """What happened between two samples."""

    seconds: float
    used_s: float
    answers: int
    errors: int
    durations_s: Sequence[float]

    def plus(self, other: "Span") -> "Span":
        return Span(
            self.seconds + other.seconds,
            self.used_s + other.used_s,
            self.answers + other.answers,
            self.errors + other.errors,
            [*self.durations_s, *other.durations_s],
        )


_NOTHING = Span(0, 0, 0, 0, ())


class RequestCost:
    """The CPU time of a good answer, apart from what the container uses with no request in hand."""

    def __init__(self) -> None:
        self.idle_cpus = 0.0
        self._used_s = self._good = self._seconds = 0.0
        self._quiet: deque[Span] = deque()

    @property
    def cost_s(self) -> float | None:
        if self._good < _MIN_ANSWERS:
            return None
        work_s = max(self._used_s - self.idle_cpus * self._seconds, self._used_s / 20)
        return max(work_s / self._good, _MIN_COST_S)

    def learn(self, span: Span) -> None:
        """A span with no answer waits: the next answers tell whether it was idle or spent on them."""
        if not span.answers:
            self._quiet.append(span)
            if len(self._quiet) > _MAX_QUIET_SPANS:
                self._learn_idle(self._quiet.popleft())
            return
        worked, longest_s = [span], max(span.durations_s, default=0)
        while self._quiet and sum(earlier.seconds for earlier in worked[1:]) < longest_s - span.seconds / 2:
            worked.append(self._quiet.pop())
        while self._quiet:
            self._learn_idle(self._quiet.popleft())
        if span.errors <= span.answers / 2:
            self._learn_work(worked, span.answers - span.errors)

    def _learn_idle(self, span: Span) -> None:
        """Quick to fall and slow to rise: a container that has just started is busy for a while."""
        cpus = span.used_s / span.seconds
        self.idle_cpus += (cpus - self.idle_cpus) * (0.3 if cpus < self.idle_cpus else 0.05)

    def _learn_work(self, spans: Sequence[Span], good: int) -> None:
        seconds = sum(span.seconds for span in spans)
        kept = math.exp(-min(seconds / _MEMORY_S, good / _MEMORY_ANSWERS))
        self._used_s = self._used_s * kept + sum(span.used_s for span in spans)
        self._seconds = self._seconds * kept + seconds
        self._good = self._good * kept + good


class CpuModel:
    def __init__(self) -> None:
        self._cost = RequestCost()
        self._cpus = 0.0
        self._usual_s = math.inf
        self._ceiling_rps = math.inf
        self._queued_spans = 0
        self._gathered = _NOTHING

    def set_limit(self, cpus: float) -> None:
        if cpus != self._cpus:
            self._cpus, self._ceiling_rps, self._queued_spans = cpus, math.inf, 0

    def learn(self, span: Span) -> None:
        self._cost.learn(span)
        self._ceiling_rps *= _CREEP
        if span.used_s >= _CPU_TO_SPARE * self._cpus * span.seconds or span.errors > span.answers / 2:
            self._gathered, self._queued_spans = _NOTHING, 0
            return
        self._gathered = self._gathered.plus(span)
        if len(self._gathered.durations_s) >= _MIN_TIMINGS:
            self._watch_latency(self._gathered)
            self._gathered = _NOTHING

    def capacity(self) -> Capacity:
        """Its workers are as many requests at once as it takes to reach the rate, and at least one."""
        if (cost_s := self._cost.cost_s) is None:
            return Capacity(min(max(round(self._cpus), 1), MAX_WORKERS), None)
        rps = min(max(self._cpus - self._cost.idle_cpus, self._cpus / 10) / cost_s, self._ceiling_rps, MAX_RATE_RPS)
        latency_s = cost_s if self._usual_s == math.inf else self._usual_s
        return Capacity(min(max(round(rps * latency_s), 1), MAX_WORKERS), rps)

    def _watch_latency(self, span: Span) -> None:
        """Learns from a span in which CPU was to spare."""
        durations_s, rps = sorted(span.durations_s), (span.answers - span.errors) / span.seconds
        self._usual_s = min(self._usual_s * _CREEP, max(durations_s[len(durations_s) // 2], 1e-3))
        is_never_idle = sum(durations_s) > 2 * span.seconds
        is_queued = is_never_idle and durations_s[len(durations_s) // 4] > _QUEUED * self._usual_s
        self._queued_spans = self._queued_spans + 1 if is_queued else 0
        if self._queued_spans == 2:
            self._ceiling_rps = rps
        elif self._queued_spans > 2:  # slowly: if the service has only become slower, less load must not mean less yet
            self._ceiling_rps /= _CREEP**2
        self._ceiling_rps = max(self._ceiling_rps, rps)
