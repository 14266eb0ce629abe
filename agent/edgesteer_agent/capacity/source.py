"""What every source of capacity offers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from edgesteer_agent.readings import Timing


class Capacity(NamedTuple):
    """`workers` requests at once, `rps` a second in all. `rps` is None until it is learned, and 0 while stopped.

    `residual_s` is how long a request that finds every worker busy waits for the next answer. `may_do_more` says that
    the service kept its speed with all of `workers` in flight, and that more has not been tried. `sheds_past` is the
    most that it takes at once, if it refuses the rest. `is_floor`: nothing has yet shown a limit to its workers.
    """

    workers: int
    rps: float | None
    residual_s: float | None = None
    may_do_more: bool = False
    sheds_past: int | None = None
    is_floor: bool = False


class CapacitySource(Protocol):
    def observe(self, timings: Sequence[Timing], answers: int, errors: int, now: float) -> None:
        """Take in what the service finished since the last call. Must not block. `timings` may miss some answers."""

    def capacity(self) -> Capacity: ...
