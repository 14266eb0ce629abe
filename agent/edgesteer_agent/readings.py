"""What a proxy tells of one service's traffic."""

from dataclasses import dataclass, field
from typing import NamedTuple

# Destinations that are not peers. No id starts with a dot.
LOCAL = ".local"  # this site's requests, served here
INBOUND = ".guests"  # other sites' requests, served here

BUFFERED_BYTES = 2**20
"""About how much of a request's body a proxy waits for before it chooses a destination."""


class Counts(NamedTuple):
    """Requests that reached a destination, their bytes both ways, and how many ended in a 5xx or a broken answer."""

    requests: int = 0
    bytes: int = 0
    errors: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def minus(self, other: "Counts") -> "Counts":
        return Counts(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


class Timing(NamedTuple):
    """One request that was given to a destination and has ended, however it ended. Tunnels have none.

    `duration_s` runs from when the proxy chose the destination to the end of the answer. So it holds any wait in the
    proxy's queue, but not `upload_s`, for which the proxy waited for the body before it chose. `is_whole` says that the
    body had all come by then. `status` is 0 if the destination gave no answer, or broke it off.

    `connect_s` and `answer_s` are the parts of `duration_s` that went on opening a connection, and on an answer's body
    of known length. `head_s` is the time until the answer's head came. `network_s`, for a forward, is the time from
    the connection to that head, less the time for which the peer's proxy had the whole request, if that proxy told.
    """

    destination: str
    ended_at: float
    duration_s: float
    status: int = 200
    request_bytes: int = 0
    answer_bytes: int = 0
    upload_s: float = 0.0
    is_whole: bool = True
    connect_s: float = 0.0
    answer_s: float = 0.0
    network_s: float | None = None
    head_s: float | None = None

    @property
    def began_at(self) -> float:
        return self.ended_at - self.duration_s

    @property
    def failed(self) -> bool:
        return not 0 < self.status < 400


@dataclass
class Reading:
    """One service's counters since the proxy's epoch began, and the timings of requests since the last reading.

    The tables are by peer id, `LOCAL` or `INBOUND`; `in_flight` has both of the last two under `LOCAL`, as
    `Routing.choose` counts them, and so has `answers`. That counts answers as their heads come, so it shows a stream
    that has not ended. `failed` counts the 5xx answers that devices got. `taken_at` is on the clock of the timings.
    """

    arrivals: int = 0
    failed: int = 0
    in_flight: dict[str, int] = field(default_factory=dict)
    counts: dict[str, Counts] = field(default_factory=dict)
    up: dict[str, bool] = field(default_factory=dict)
    timings: list[Timing] = field(default_factory=list)
    answers: dict[str, int] = field(default_factory=dict)
    taken_at: float = 0.0
