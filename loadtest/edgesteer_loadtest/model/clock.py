"""Time for the models: an `asyncio` loop on the live rig, and a list of events in a simulation."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Protocol

Then = Callable[[], object]


class EventClock(Protocol):
    def time(self) -> float: ...

    def call_at(self, when: float, callback: Then, /) -> object: ...


class SimulatedClock:
    """Events that fall at the same time run in the order in which they were set."""

    def __init__(self) -> None:
        self._now = 0.0
        self._events: list[tuple[float, int, Then]] = []
        self._order = itertools.count()

    def time(self) -> float:
        return self._now

    def call_at(self, when: float, callback: Then, /) -> None:
        heapq.heappush(self._events, (max(when, self._now), next(self._order), callback))

    def run(self, until: float = math.inf) -> None:
        """Run every event up to `until`, those that they set included."""
        while self._events and self._events[0][0] <= until:
            self._now, _, callback = heapq.heappop(self._events)
            callback()
        if until < math.inf:
            self._now = max(self._now, until)
