"""Turns a proxy's readings of one service into the figures of a report, and into what the site knows of it."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from statistics import median

from edgesteer_agent.capacity.shedding import SHED_STATUSES
from edgesteer_agent.capacity.source import CapacitySource
from edgesteer_agent.core.occupancy import Occupancy, StreamCounter, is_stream
from edgesteer_agent.core.outliers import OutlierDetector
from edgesteer_agent.core.silence import Silence
from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Reading, Timing
from edgesteer_common.protocol.histogram import bucket
from edgesteer_common.protocol.messages import Totals

_PEAK_HALF_LIFE_S = 5.0
_SIZE_MEMORY = 200  # requests
_PEER_MEMORY = 32


class Meter:
    def __init__(self, source: CapacitySource | None) -> None:
        self.reading = Reading()
        self.outliers = OutlierDetector()
        self.occupancy = Occupancy()
        self.arrival_rps = 0.0
        self.request_bytes: float | None = None  # with its answer
        self.peak_capacity_rps = 0.0  # falls slowly, so that a short stall does not shrink the queue that absorbs it
        self.is_forwarding = False
        self._source = source
        self._silence = Silence()
        self._streams: dict[str, StreamCounter] = {}
        self._peer_s: deque[float] = deque(maxlen=_PEER_MEMORY)
        self._arrivals = self._rejected = self._sized = 0
        self._timed: Counter[str] = Counter()
        self._latency_s: defaultdict[str, float] = defaultdict(float)
        self._latencies: Counter[int] = Counter()

    def restart(self, reading: Reading) -> None:
        """Take the first reading of a proxy epoch. Nobody knows when its requests came, so they give no rate."""
        self.reading = reading
        self._timed.clear()
        self._latency_s.clear()
        self._streams = {LOCAL: StreamCounter(max(reading.answers.get(LOCAL, 0) - _served(reading).requests, 0))}

    def observe(self, reading: Reading, elapsed_s: float, now: float) -> None:
        arrivals = max(reading.arrivals - self.reading.arrivals, 0)
        self._arrivals += arrivals
        self.arrival_rps += (arrivals / max(elapsed_s, 1e-3) - self.arrival_rps) * min(elapsed_s, 1)
        by_place: defaultdict[str, list[Timing]] = defaultdict(list)
        for timing in reading.timings:
            by_place[LOCAL if timing.destination == INBOUND else timing.destination].append(timing)
        self.is_forwarding = any(place != LOCAL for place in by_place)
        self._add_up(reading.timings)
        self._count_streams(reading, by_place)
        self._learn_capacity(reading, by_place[LOCAL], elapsed_s, now)
        waiting = {place: count - self.open_only(place) for place, count in reading.in_flight.items()}
        outcomes = self._silence.outcomes(self.reading, reading, waiting, elapsed_s, now)
        self.outliers.observe(outcomes, self._silence.silent, elapsed_s, now)
        self._count_rejected(reading.timings)
        self.reading = reading

    def open_only(self, place: str) -> int:
        """The streams and slow uploads in flight at `LOCAL` or a peer."""
        streams = self._streams[place].streams if place in self._streams else 0
        return streams + round(self.occupancy.uploads) * (place == LOCAL)

    def idle(self, place: str) -> int:
        """Those of them that are no work."""
        return (
            round(self.occupancy.uploads) * (place == LOCAL) if self.occupancy.streams_work else self.open_only(place)
        )

    def work_in_flight(self, place: str) -> int:
        return max(self.reading.in_flight.get(place, 0) - self.idle(place), 0)

    @property
    def peer_s(self) -> float:
        """How long a forward is at its peer."""
        return median(self._peer_s) if self._peer_s else 0.0

    def take_arrivals(self) -> int:
        arrivals, self._arrivals = self._arrivals, 0
        return arrivals

    def take_rejected(self) -> int:
        rejected, self._rejected = self._rejected, 0
        return rejected

    def take_latencies(self) -> dict[int, int]:
        latencies, self._latencies = self._latencies, Counter()
        return dict(latencies)

    def totals(self) -> dict[str, Totals]:
        return {
            key: Totals(counts.requests, counts.bytes, counts.errors, self._timed[key], self._latency_s.get(key, 0.0))
            for key, counts in self.reading.counts.items()
            if counts.requests
        }

    def _add_up(self, timings: Sequence[Timing]) -> None:
        """A stream's latency is the time to its head, and its size is left out."""
        own = size_bytes = 0
        for timing in timings:
            streamed = is_stream(timing)
            latency_s = (timing.head_s or 0.0) if streamed else timing.duration_s
            self._timed[timing.destination] += 1
            self._latency_s[timing.destination] += latency_s
            if timing.destination != INBOUND:
                self._latencies[bucket(latency_s)] += 1
                own, size_bytes = own + 1, size_bytes + timing.request_bytes + timing.answer_bytes * (not streamed)
            if timing.network_s is not None and timing.head_s is not None and not timing.failed:
                self._peer_s.append(timing.head_s - timing.connect_s - timing.network_s)
        if size_bytes:
            self.request_bytes = max(((self.request_bytes or 0) * self._sized + size_bytes) / (self._sized + own), 1)
            self._sized = min(self._sized + own, _SIZE_MEMORY)

    def _count_rejected(self, timings: Sequence[Timing]) -> None:
        """Devices' requests that were turned down in under half a service time, by no fault of the service."""
        capacity = self._source and self._source.capacity()
        service_s = capacity.workers / capacity.rps if capacity and capacity.rps else self.peer_s
        self._rejected += sum(
            timing.status not in SHED_STATUSES
            and timing.destination != INBOUND
            and timing.destination not in self.outliers.ejected
            and timing.duration_s - (timing.network_s or 0) < service_s / 2
            for timing in timings
            if timing.failed and timing.status
        )

    def _count_streams(self, reading: Reading, by_place: Mapping[str, Sequence[Timing]]) -> None:
        self._streams = {place: self._streams.get(place) or StreamCounter() for place in reading.answers}
        for place, counter in self._streams.items():
            heads = reading.answers[place] - self.reading.answers.get(place, 0)
            counter.observe(heads, by_place.get(place, ()), reading.in_flight.get(place, 0), reading.taken_at)

    def _learn_capacity(self, reading: Reading, here: list[Timing], elapsed_s: float, now: float) -> None:
        if not self._source:
            return
        served = _served(reading).minus(_served(self.reading))
        if len(here) < served.requests / 2 - reading.in_flight.get(LOCAL, 0):
            self._streams.pop(LOCAL, None)  # timings were lost, so answers that have ended would pass for streams
        streams = self._streams[LOCAL].streams if LOCAL in self._streams else 0
        self.occupancy.observe(here, streams, reading.taken_at, elapsed_s, now)
        work = self.occupancy.work(here)
        errors = max(served.errors, sum(timing.failed for timing in work), 0)
        self._source.observe(work, max(served.requests - len(here) + len(work), errors), errors, now)
        if rps := self._source.capacity().rps:
            self.peak_capacity_rps = max(rps, self.peak_capacity_rps * 0.5 ** (elapsed_s / _PEAK_HALF_LIFE_S))


def _served(reading: Reading) -> Counts:
    return reading.counts.get(LOCAL, Counts()).plus(reading.counts.get(INBOUND, Counts()))
