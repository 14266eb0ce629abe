"""What the API answers, for the server and the commands alike. A service's part is in `live.view`."""

from dataclasses import dataclass
from typing import Literal

from edgesteer_controller.live.view import ServiceView

Level = Literal["trouble", "warning", "note"]


@dataclass(frozen=True)
class Concern:
    """`trouble`: requests fail, or steering has stopped. `warning`: something needs a look. `note`: it is meant."""

    level: Level
    text: str


@dataclass(frozen=True)
class ControllerView:
    """`slot_age_s` is the time since the last slot ended. The state is `stale` when that is well over one slot.

    `solver` is the one in force. The first release does not name it.
    """

    release: str
    ready: bool
    broker_connected: bool
    slot_s: float
    slots: int
    missed_slots: int
    slot_age_s: float
    stale: bool
    solver: str | None = None


@dataclass(frozen=True)
class State:
    """`health` is the gravest level among `concerns`, which come gravest first; notes leave it `well`."""

    health: Literal["well", "warning", "trouble"]
    concerns: list[Concern]
    controller: ControllerView
    services: list[ServiceView]


@dataclass(frozen=True)
class Change:
    """`changed` is false if all was as asked already. `seq` has, by service id, the last slot before the change.

    A change that is not `saved` is in force, but would be lost if the controller restarted before its disk recovers.
    """

    message: str
    changed: bool
    saved: bool
    warnings: list[str]
    seq: dict[str, int]


@dataclass(frozen=True)
class Demand:
    """`requests` and `capacity_rps` have a row for each time in `unix_s`, and a column for each of `sites`.

    Requests that no site could have served are left out, and counted. `guessed_links` counts the round trips that
    were never measured. A `bandwidth_bps` of 0 bars a link.
    """

    service: str
    sites: list[str]
    slot_s: float
    unix_s: list[int]
    requests: list[list[int]]
    unservable_requests: int
    capacity_rps: list[list[float]]
    workers: list[int]
    request_bytes: float
    bandwidth_bps: list[list[float]]
    link_cost: list[list[float]]
    rtt_s: list[list[float]]
    guessed_links: int
    budget_per_s: float | None
    period_s: float
    period: Literal["fixed", "rolling"] = "rolling"
