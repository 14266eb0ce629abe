"""What a proxy tells of one service's traffic."""

from dataclasses import dataclass, field
from typing import NamedTuple

# Destinations that are not peers. No id starts with a dot.
LOCAL = ".local"  # this site's requests, served here
INBOUND = ".guests"  # other sites' requests, served here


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
    destination: str
    ended_at: float
    duration_s: float


@dataclass
class Reading:
    """One service's counters since the run began, and the timings of requests since the last reading.

    `counts` and `up` are by peer id, `LOCAL` or `INBOUND`. `failed` counts the 5xx answers that devices got.
    """

    arrivals: int = 0
    failed: int = 0
    in_flight: int = 0
    counts: dict[str, Counts] = field(default_factory=dict)
    up: dict[str, bool] = field(default_factory=dict)
    timings: list[Timing] = field(default_factory=list)
