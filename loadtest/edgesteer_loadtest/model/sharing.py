"""Max-min fair sharing: of links among transfers, as TCP flows share them, and of cores among requests.

A task needs an amount (bytes, or seconds of work) from every resource on its path at once. Tasks on the same path move
at the same rate, so one counter of progress serves them all, and an event costs the same however many there are.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from edgesteer_loadtest.model.clock import EventClock, Then


@dataclass(frozen=True, eq=False)
class SharedResource:
    """`rate` is the amount that it gives each second, to all tasks together."""

    rate: float


ResourcePath = tuple[SharedResource, ...]


@dataclass
class _Lane:
    """The tasks on one path. Each is the progress at which it ends, a tie-breaker, its amount and what follows."""

    progress: float = 0.0
    rate: float = 0.0
    tasks: list[tuple[float, int, float, Then]] = field(default_factory=list)


class FairShare:
    """No task goes faster than `top_rate`. One that is started as another ends loses nothing to a late timer."""

    def __init__(self, clock: EventClock, top_rate: float = math.inf) -> None:
        self._clock = clock
        self._top_rate = top_rate
        self._lanes: dict[ResourcePath, _Lane] = {}
        self._order = itertools.count()
        self._now = clock.time()
        self._alarm = math.inf
        self._followers: list[ResourcePath] | None = None  # while a task ends, the paths of those that it starts

    def start(self, path: ResourcePath, amount: float, then: Then) -> None:
        if self._followers is None:
            self._catch_up(self._clock.time())
        lane = self._lanes.setdefault(path, _Lane())
        heapq.heappush(lane.tasks, (lane.progress + amount, next(self._order), amount, then))
        if self._followers is None:
            self._divide()
            self._set_alarm()
        else:
            self._followers.append(path)

    def tasks_on(self, resource: SharedResource) -> Iterator[tuple[float, float]]:
        """How much each task that uses `resource` has had by now, and how much it still needs."""
        for path, lane in self._lanes.items():
            if resource in path:
                progress = lane.progress + lane.rate * (self._clock.time() - self._now)
                for end, _, amount, _ in lane.tasks:
                    left = max(0.0, end - progress)
                    yield amount - left, left

    def _divide(self) -> None:
        """Fill the tightest resource evenly, fix the rates of the tasks on it, and go on with what is left."""
        open_lanes = dict(self._lanes)
        spare = {resource: resource.rate for path in open_lanes for resource in path}
        while open_lanes:
            takers: dict[SharedResource, int] = {}
            for path, lane in open_lanes.items():
                for resource in path:
                    takers[resource] = takers.get(resource, 0) + len(lane.tasks)
            tightest = min(takers, key=lambda resource: spare[resource] / takers[resource])
            rate = min(self._top_rate, spare[tightest] / takers[tightest])
            for path in [path for path in open_lanes if tightest in path]:
                lane = open_lanes.pop(path)
                lane.rate = rate
                for resource in path:
                    spare[resource] -= rate * len(lane.tasks)

    def _next_end(self) -> tuple[float, ResourcePath]:
        ends = (
            (self._now + max(0.0, lane.tasks[0][0] - lane.progress) / lane.rate, path)
            for path, lane in self._lanes.items()
        )
        return min(ends, key=lambda end: end[0], default=(math.inf, ()))

    def _catch_up(self, now: float) -> None:
        while (end := self._next_end())[0] <= now:
            self._move_to(end[0])
            self._end_first(end[1])
        self._move_to(now)

    def _move_to(self, now: float) -> None:
        if now > self._now:
            for lane in self._lanes.values():
                lane.progress += lane.rate * (now - self._now)
            self._now = now

    def _end_first(self, path: ResourcePath) -> None:
        tasks = self._lanes[path].tasks
        *_, then = heapq.heappop(tasks)
        self._followers = []
        try:
            then()
        finally:
            followers, self._followers = self._followers, None
            if not tasks:
                del self._lanes[path]
            if followers != [path]:  # as when one piece of a transfer follows another, which changes no rate
                self._divide()

    def _set_alarm(self) -> None:
        if (end := self._next_end()[0]) < self._alarm:
            self._alarm = end
            self._clock.call_at(end, partial(self._wake, end))

    def _wake(self, alarm: float) -> None:
        if alarm == self._alarm:
            self._alarm = math.inf
            self._catch_up(max(alarm, self._clock.time()))
            self._set_alarm()
