"""The interface between the agent and any proxy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from edgesteer_agent.routing import Routing

# Destinations that are not peers. No id starts with a dot.
LOCAL = ".local"  # this site's requests, served here
GUESTS = ".guests"  # other sites' requests, served here


class ProxyError(Exception):
    """The proxy did not answer, or did not do as it was told. The message gives the cause."""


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

    `counts` and `up` are by peer id, `LOCAL` or `GUESTS`. `failed` counts the 5xx answers that devices got.
    """

    arrivals: int = 0
    failed: int = 0
    in_flight: int = 0
    counts: dict[str, Counts] = field(default_factory=dict)
    up: dict[str, bool] = field(default_factory=dict)
    timings: list[Timing] = field(default_factory=list)


class Driver(Protocol):
    """Services are named by id. Any method but `stop` may raise `ProxyError`."""

    @property
    def run(self) -> str:
        """An id that changes exactly when the proxy's counters start again from zero, and outlasts the agent."""

    def start(self, routings: Mapping[str, Routing]) -> None:
        """Start the proxy with these routings, or adopt the one that runs. Raises `UserError` if that cannot be."""

    def supervise(self, routings: Mapping[str, Routing]) -> None:
        """Called about ten times a second: start the proxy again if it has died."""

    def apply(self, service: str, routing: Routing) -> None:
        """Put the routing in force with no reload, and read it back."""

    def read(self) -> dict[str, Reading]: ...

    def stop(self) -> None:
        """Let requests in flight finish, and stop the proxy if the agent runs it."""
