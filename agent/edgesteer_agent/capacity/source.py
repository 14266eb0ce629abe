"""What every source of capacity offers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from edgesteer_agent.readings import Timing


class Capacity(NamedTuple):
    """`workers` requests at once, `rps` a second in all. `rps` is None until it is learned, and 0 while stopped."""

    workers: int
    rps: float | None


class CapacitySource(Protocol):
    def observe(self, timings: Sequence[Timing], answers: int, errors: int, now: float) -> None:
        """Take in what the service finished since the last call. Must not block. `timings` may miss some answers."""

    def capacity(self) -> Capacity: ...
