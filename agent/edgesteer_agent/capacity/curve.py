"""A service as a curve: answers a second rise with the requests in flight up to its workers, and no further.

All is learned from the starts and ends of its last few hundred good answers.
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from itertools import islice

from edgesteer_agent.capacity.knee import fit_knees
from edgesteer_agent.capacity.shedding import SHED_STATUSES, shed_limit
from edgesteer_agent.capacity.source import Capacity
from edgesteer_agent.capacity.speed import before_change, mean_without_stall
from edgesteer_agent.capacity.timeline import Timeline, busy_times_s
from edgesteer_agent.readings import Timing
from edgesteer_common.protocol.messages import MAX_RATE_RPS, MAX_WORKERS

_MEMORY_ANSWERS = 600  # puts an exponential service time within 4%
_LEAST_SERVICE_S = 1e-4
_STALE_S = 10.0
_PROVEN_ANSWERS = 10
_SHED_MEMORY_S = 600.0  # then the service may show that it takes more, at the cost of a few refusals
_PRESUMED_WAITS = 5  # the weight, in samples, of an exponential service's residual
_REACH = 3  # times the knee
_TRIED_ANSWERS = 30
_EXPLORE_AFTER_S = 5.0
_REFIT_SHARE = 0.25  # of the memory must be new, for the sake of the agent's CPU


class ServiceCurve:
    """`workers` is a first guess, which stands until the timings rule it out. `most` is a cap that the proxy holds."""

    def __init__(self, workers: int | None = None, most: int | None = None) -> None:
        self._most = most or MAX_WORKERS
        self._capacity = Capacity(min(workers or 1, self._most), None, may_do_more=workers is None)
        self._good: deque[Timing] = deque(maxlen=_MEMORY_ANSWERS)
        self._recent: deque[Timing] = deque(maxlen=_MEMORY_ANSWERS)  # refusals too
        self._unqueued: dict[int, list[float]] = {}  # latencies by the number in flight
        self._complete_from = -math.inf
        self._is_guess_open = workers is not None
        self._has_changed = self._has_knee = False
        self._rose_at = -math.inf
        self._unfitted = 0
        self._answered_at = self._fitted_at = self._shed_at = self._now = 0.0
        self._sheds_past: int | None = None

    def capacity(self) -> Capacity:
        """An old rate is withdrawn: one slow spell could otherwise keep all traffic, and so all news, away."""
        known = self._capacity._replace(
            sheds_past=self._sheds_past, is_floor=not (self._is_guess_open or self._has_knee or self._is_capped())
        )
        return known._replace(rps=None) if self._is_stale() else known

    def observe(self, timings: Sequence[Timing], answers: int, errors: int, now: float) -> None:
        self._now = now
        timings = sorted(timings, key=lambda timing: timing.ended_at)[-_MEMORY_ANSWERS:]
        self._watch_shedding(timings, now)
        if not (good := [timing for timing in timings if not timing.failed]):
            return
        if self._good and (self._is_stale() or not self._follows_on(good, len(timings), answers)):
            self._forget(len(self._good))
        self._forget(len(self._good) + len(good) - _MEMORY_ANSWERS)
        if len(timings) == _MEMORY_ANSWERS:
            self._complete_from = timings[0].ended_at
        self._good += good
        self._answered_at = now
        self._unfitted += len(good)
        if self._unfitted >= _REFIT_SHARE * len(self._good) or now - self._fitted_at > 2:
            self._unfitted, self._fitted_at = 0, now
            self._fit(now)

    def _is_capped(self) -> bool:
        return self._capacity.workers >= min(self._most, self._sheds_past or MAX_WORKERS)

    def _is_stale(self) -> bool:
        workers, rps = self._capacity[:2]
        service_s = workers / rps if rps and len(self._good) >= _PROVEN_ANSWERS else 0
        return self._now - self._answered_at > _STALE_S + 3 * service_s

    def _follows_on(self, good: Sequence[Timing], timed: int, answers: int) -> bool:
        """False after a gap in the timings, or a step back of their clock."""
        return timed >= 0.8 * answers - 2 * self._capacity.workers and good[-1].ended_at >= self._good[-1].ended_at - 1

    def _forget(self, count: int) -> None:
        for _ in range(count):
            self._complete_from = self._good.popleft().ended_at
        if not self._good:
            self._complete_from = -math.inf

    def _watch_shedding(self, timings: Sequence[Timing], now: float) -> None:
        self._recent += (timing for timing in timings if not timing.failed or timing.status in SHED_STATUSES)
        if timings and any(timing.failed for timing in self._recent) and (limit := shed_limit(self._recent)):
            self._sheds_past, self._shed_at = min(limit, self._sheds_past or limit, MAX_WORKERS), now
            self._recent.clear()  # from now on, those in flight include the proxy's queue
        elif now - self._shed_at > _SHED_MEMORY_S:
            self._sheds_past = None

    def _fit(self, now: float) -> None:
        timeline = Timeline(self._good)
        outdated = self._forget_old_speed(timeline.found)
        seen = [(i, each) for i, each in enumerate(self._good, outdated) if each.began_at >= self._complete_from]
        until = self._all_ended_until()
        samples = [
            (timeline.found[i] + 1, each.duration_s)
            for i, each in seen
            if i not in timeline.tied and each.began_at <= until
        ]
        workers, may_do_more = self._workers(self._with_unqueued(samples), now)
        rps = min(workers / mean_without_stall(self._busy_s(workers), workers), MAX_RATE_RPS)
        waits_s = [timeline.next_end_s[i] for i, _ in seen if timeline.found[i] >= workers]
        residual_s = (sum(waits_s) + _PRESUMED_WAITS / rps) / (len(waits_s) + _PRESUMED_WAITS)
        self._capacity = Capacity(workers, rps, min(residual_s, 1e6), may_do_more)

    def _all_ended_until(self) -> float:
        """Of requests that began later only the quick ones have ended, and they seem to have found few in flight."""
        if len(self._good) <= _TRIED_ANSWERS:
            return math.inf
        return self._good[-1].ended_at - max(each.duration_s for each in islice(reversed(self._good), _TRIED_ANSWERS))

    def _busy_s(self, workers: int) -> list[float]:
        return [max(each, _LEAST_SERVICE_S) for each in busy_times_s(self._good, workers, self._complete_from)]

    def _forget_old_speed(self, found: list[int]) -> int:
        """Returns how many answers came before a change of speed."""
        workers = self._capacity.workers
        unqueued_s = [each.duration_s * (count < workers) for each, count in zip(self._good, found, strict=True)]
        if outdated := before_change(self._busy_s(workers), unqueued_s):
            self._forget(outdated)
            self._unqueued.clear()
            self._has_changed = True
        return outdated

    def _with_unqueued(self, samples: list[tuple[int, float]]) -> list[tuple[int, float]]:
        """Under a lasting queue every request waits, and only earlier ones show where waiting begins."""
        latest: defaultdict[int, list[float]] = defaultdict(list)
        for in_flight, latency_s in samples:
            if in_flight <= self._capacity.workers:
                latest[in_flight].append(latency_s)
        for in_flight, latencies_s in latest.items():
            if len(latencies_s) >= min(len(self._unqueued.get(in_flight, ())), _TRIED_ANSWERS):
                self._unqueued[in_flight] = latencies_s[-_TRIED_ANSWERS:]
        earlier = ((count, kept[len(latest[count]) :]) for count, kept in self._unqueued.items())
        return [(count, latency_s) for count, kept in earlier for latency_s in kept] + samples

    def _workers(self, samples: list[tuple[int, float]], now: float) -> tuple[int, bool]:
        """The knee, and whether it is worth trying more. Far into a queue, latency no longer says where that began."""
        workers = self._capacity.workers
        reach = _REACH * (workers + 1)
        while (knees := fit_knees(sample for sample in samples if sample[0] <= reach)).most is None and (
            _REACH * (knees.least + 1) > reach
        ):
            reach = _REACH * (knees.least + 1)
        self._is_guess_open &= knees.least <= workers <= (knees.most or MAX_WORKERS)
        if knees.most is not None:
            self._rose_at = now
            is_early = self._has_changed and len(self._good) < _MEMORY_ANSWERS / 3  # one queue may be all that it has
            workers = workers if knees.least <= workers and (workers <= knees.most or is_early) else knees.best
        elif knees.least > workers or (not self._is_guess_open and now - self._rose_at > _EXPLORE_AFTER_S):
            workers = max(workers, knees.best)
        most = min(self._most, self._sheds_past or MAX_WORKERS)
        is_tried = sum(in_flight >= workers for in_flight, _ in samples) >= _TRIED_ANSWERS * self._is_guess_open
        is_queued = any(in_flight > reach for in_flight, _ in samples[-_TRIED_ANSWERS:])
        self._has_knee = self._has_knee or (fit_knees(samples) if is_queued else knees).most is not None
        is_level = now - self._rose_at > _EXPLORE_AFTER_S
        return min(workers, most), is_tried and is_level and not is_queued and workers < most
