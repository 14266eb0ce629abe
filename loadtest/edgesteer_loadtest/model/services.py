"""The two ways in which a stand-in serves: a pool of workers with a queue, or cores that all requests share."""

import heapq
import math
from abc import ABC, abstractmethod
from collections import deque
from functools import partial
from typing import Literal

import msgspec

from edgesteer_loadtest.model.clock import EventClock, Then
from edgesteer_loadtest.model.sharing import FairShare, SharedResource

Serving = Literal["pool", "shared-cpu"]

_LOAD_MEMORY_S = 2.0


class StandInSpec(msgspec.Struct, frozen=True):
    """It refuses a request while it holds `limit` of them."""

    serving: Serving
    workers: int
    service_time_s: float
    limit: int


class StandIn(ABC):
    def __init__(self, clock: EventClock, spec: StandInSpec) -> None:
        self.spec = spec
        self.held = 0
        self._clock = clock
        self._recent_work_s = 0.0
        self._recent_at = clock.time()

    def admit(self, work: float, then: Then) -> bool:
        """Take on `work` service times and call `then` when they are done, or refuse."""
        if self.held >= self.spec.limit:
            return False
        work_s = work * self.spec.service_time_s
        self.held += 1
        self._recent_work_s, self._recent_at = self._faded_work_s() + work_s, self._clock.time()
        self._start(work_s, partial(self._finish, then))
        return True

    def load(self) -> float:
        """Work that arrived over the last few seconds, as a share of capacity."""
        return self._faded_work_s() / (_LOAD_MEMORY_S * self.spec.workers)

    @abstractmethod
    def served_s(self) -> list[float]:
        """How much service each request that has begun has had so far."""

    @abstractmethod
    def _start(self, work_s: float, then: Then) -> None: ...

    def _finish(self, then: Then) -> None:
        self.held -= 1
        then()

    def _faded_work_s(self) -> float:
        return self._recent_work_s * math.exp((self._recent_at - self._clock.time()) / _LOAD_MEMORY_S)


class PooledStandIn(StandIn):
    """First come, first served. End times are worked out on arrival, so a late timer costs no capacity."""

    def __init__(self, clock: EventClock, spec: StandInSpec) -> None:
        super().__init__(clock, spec)
        self._free_at = [(-math.inf, worker) for worker in range(spec.workers)]
        self._starts: list[deque[float]] = [deque() for _ in range(spec.workers)]

    def served_s(self) -> list[float]:
        now = self._clock.time()
        return [now - starts[0] for starts in self._starts if starts]

    def _start(self, work_s: float, then: Then) -> None:
        free_at, worker = self._free_at[0]
        start = max(self._clock.time(), free_at)
        heapq.heapreplace(self._free_at, (start + work_s, worker))
        self._starts[worker].append(start)
        self._clock.call_at(start + work_s, partial(self._release, worker, then))

    def _release(self, worker: int, then: Then) -> None:
        self._starts[worker].popleft()
        then()


class SharedCpuStandIn(StandIn):
    """Processor sharing: every request begins at once, and has an equal part of the cores, but at most one."""

    def __init__(self, clock: EventClock, spec: StandInSpec) -> None:
        super().__init__(clock, spec)
        self._cores = SharedResource(spec.workers)
        self._share = FairShare(clock, top_rate=1)

    def served_s(self) -> list[float]:
        return [had for had, _ in self._share.tasks_on(self._cores)]

    def _start(self, work_s: float, then: Then) -> None:
        self._share.start((self._cores,), work_s, then)


def make_stand_in(clock: EventClock, spec: StandInSpec) -> StandIn:
    return (PooledStandIn if spec.serving == "pool" else SharedCpuStandIn)(clock, spec)
