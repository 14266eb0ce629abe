"""Turns a proxy's counters for one service into the figures of a report."""

from collections import Counter

from edgesteer_agent.capacity.source import CapacitySource
from edgesteer_agent.core.outliers import OutlierDetector
from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Reading
from edgesteer_common.protocol.messages import Totals

_PEAK_HALF_LIFE_S = 5.0


class Meter:
    def __init__(self, source: CapacitySource | None) -> None:
        self.reading = Reading()
        self.errors = OutlierDetector()
        self.arrival_rps = 0.0
        self.peak_capacity_rps = 0.0  # falls slowly, so that a short stall does not shrink the queue that absorbs it
        self._source = source
        self._arrivals = 0
        self._timed: Counter[str] = Counter()
        self._latency_s: dict[str, float] = {}

    def restart(self, reading: Reading) -> None:
        """Take the first reading of a run. Nobody knows when its requests came, so they give no rate."""
        self.reading = reading
        self._timed.clear()
        self._latency_s.clear()

    def observe(self, reading: Reading, elapsed_s: float, now: float) -> None:
        arrivals = max(reading.arrivals - self.reading.arrivals, 0)
        self._arrivals += arrivals
        self.arrival_rps += (arrivals / max(elapsed_s, 1e-3) - self.arrival_rps) * min(elapsed_s, 1)
        for timing in reading.timings:
            self._timed[timing.destination] += 1
            self._latency_s[timing.destination] = self._latency_s.get(timing.destination, 0) + timing.duration_s
        served = _served(reading).minus(_served(self.reading))
        errors = max(served.errors, 0)
        answers = max(served.requests, errors)
        self.errors.observe(answers, errors, now)
        if self._source:
            here = [timing for timing in reading.timings if timing.destination in (LOCAL, INBOUND)]
            self._source.observe(here, answers, errors, now)
            if rps := self._source.capacity().rps:
                self.peak_capacity_rps = max(rps, self.peak_capacity_rps * 0.5 ** (elapsed_s / _PEAK_HALF_LIFE_S))
        self.reading = reading

    def take_arrivals(self) -> int:
        arrivals, self._arrivals = self._arrivals, 0
        return arrivals

    def totals(self) -> dict[str, Totals]:
        return {
            key: Totals(counts.requests, counts.bytes, counts.errors, self._timed[key], self._latency_s.get(key, 0.0))
            for key, counts in self.reading.counts.items()
            if counts.requests
        }


def _served(reading: Reading) -> Counts:
    return reading.counts.get(LOCAL, Counts()).plus(reading.counts.get(INBOUND, Counts()))
