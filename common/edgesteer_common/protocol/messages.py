"""The wire format: every topic and every message, as docs/wire-format.md describes them.

Ground rules. Messages are msgpack maps with a `version`. Unknown keys are ignored and a new key has a default, so
old and new releases mix. Every number is bounded and every id is checked, so whatever decodes is safe to use. No
message holds a time of day: clocks need not agree.
"""

from functools import lru_cache
from typing import Annotated, ClassVar, Literal

import msgspec
from msgspec import Meta, Struct, field

from edgesteer_common.config.values import Address
from edgesteer_common.names import ID_PATTERN, MAX_NAME_LENGTH, Name
from edgesteer_common.protocol.histogram import BUCKETS

VERSION = 1
MAX_SITES = 1000
MAX_SERVICES = 32
MAX_PEERS = 16
MAX_WORKERS = 4096
MAX_UNACKNOWLEDGED_EPOCHS = 8
MAX_RATE_RPS = 1e7
MAX_SENT_BYTES = 120_000  # with its envelope and topic, that passes a broker which takes 128 kB
PROBE_PATH = "/.edgesteer/probe"
_ROOT = "edgesteer"

Id = Annotated[str, Meta(pattern=ID_PATTERN)]
Label = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Note = Annotated[str, Meta(max_length=500)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Amount = Annotated[float, Meta(ge=0, le=1e18)]
Share = Annotated[float, Meta(ge=0, le=1)]
Size = Annotated[int, Meta(ge=0, le=10**7)]
Span = Annotated[float, Meta(ge=0.001, le=1e9)]
Bandwidth = Annotated[float, Meta(ge=1, le=1e15)]
Health = Literal["up", "down", "failing", "absent"]
Mode = Literal["steer", "drain", "pause", "shadow"]


class BadMessage(Exception):
    """A message to drop. `reason` is one of a few fixed words, fit to be a metric's label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason}: {detail[:200]!r}")
        self.reason = reason


@lru_cache(maxsize=32768)
def _checked_address(text: str) -> str:
    return str(Address.parse(text))


class Message(Struct, kw_only=True):
    max_bytes: ClassVar[int]
    version: int = VERSION

    def topic(self) -> str:
        raise NotImplementedError


class Announcement(Message, kw_only=True):
    """Retained. Says who a site is and whether its agent is there; only reports make a site live."""

    max_bytes = 16 * 1024
    site: Label
    agent_epoch: Id = field(name="boot")
    state: Literal["online", "left", "lost"]
    release: Note = ""
    proxy: Note = ""
    services: Annotated[list[Label], Meta(max_length=MAX_SERVICES)] = []

    def topic(self) -> str:
        return announcement_topic(Name.parse(self.site).id)


class Totals(Struct, omit_defaults=True, gc=False):
    """Running totals for one destination. `latency_s` is the sum over the `timed` requests."""

    requests: Count = 0
    bytes: Count = 0
    errors: Count = 0
    timed: Count = 0
    latency_s: Amount = 0.0


TotalsBySite = Annotated[dict[Id, Totals], Meta(max_length=MAX_SITES + 1)]


class Link(Struct, gc=False):
    up: bool
    rtt_s: Annotated[float, Meta(ge=0, le=60)] | None = None


class Forwarding(Struct, kw_only=True, omit_defaults=True, gc=False):
    """What a site's forwards have shown of one peer. `ejected`: they fail there, and succeed elsewhere."""

    in_flight: Size = 0
    bandwidth_bps: Bandwidth | None = None
    ejected: bool = False


class InForce(Struct, kw_only=True, omit_defaults=True):
    """What the proxy is doing now, as read back from it. `error` says why the latest plan is not wholly applied."""

    state: Literal["local", "plan", "fallback"] = "local"
    term: Count = 0
    seq: Count = 0
    error: Note | None = None


class Abilities(Struct, kw_only=True, omit_defaults=True, frozen=True, gc=False):
    """What a site's proxy can do for a service: hold a guard, hold windows, and time each request.

    It may be changed once in `change_every_s`. The defaults describe an agent that does not say.
    """

    guard: bool = True
    windows: bool = False
    timings: bool = True
    change_every_s: Annotated[float, Meta(ge=0, le=3600)] = 0.0


class ServiceReport(Struct, kw_only=True, omit_defaults=True):
    """One service at one site over one slot. `arrivals` is N, from devices only; `capacity_rps` is F.

    `residual_s` is how long a request that finds every worker busy waits for the next answer.
    """

    name: Label
    arrivals: Count
    health: Health
    address: str | None = None
    sticky: bool = False
    workers: Annotated[int, Meta(ge=0, le=MAX_WORKERS)] = 0
    capacity_rps: Annotated[float, Meta(ge=0, le=MAX_RATE_RPS)] | None = None
    in_flight: Count = 0
    failed: Count = 0
    totals: TotalsBySite = {}
    inbound: Totals = field(name="guests", default_factory=Totals)
    unacknowledged: Annotated[dict[Id, TotalsBySite], Meta(max_length=MAX_UNACKNOWLEDGED_EPOCHS)] = field(
        name="earlier", default_factory=dict
    )
    links: Annotated[dict[Id, Link], Meta(max_length=MAX_PEERS)] = {}
    in_force: InForce = field(default_factory=InForce)
    rejected: Count = 0
    abilities: Abilities = Abilities()
    configured_workers: Annotated[int, Meta(ge=1, le=MAX_WORKERS)] | None = None
    max_in_flight: Annotated[int, Meta(ge=1, le=MAX_WORKERS)] | None = None
    residual_s: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    queue_limit: Size | None = None
    inbound_limit: Size | None = None
    request_bytes: Annotated[float, Meta(ge=1, le=1e12)] | None = None
    uplink_bps: Bandwidth | None = None
    forwarding: Annotated[dict[Id, Forwarding], Meta(max_length=MAX_PEERS)] = {}
    latencies: Annotated[dict[Annotated[int, Meta(ge=0, lt=BUCKETS)], Size], Meta(max_length=BUCKETS)] = {}

    def __post_init__(self) -> None:
        Name.parse(self.name)
        if self.address is not None:
            self.address = _checked_address(self.address)


class Report(Message, kw_only=True):
    """An epoch is one life of the agent or of the proxy. Within a proxy epoch, totals only grow."""

    max_bytes = 512 * 1024
    site: Label
    agent_epoch: Id = field(name="boot")
    seq: Count
    proxy_epoch: Id = field(name="run")
    interval_s: Span
    services: Annotated[list[ServiceReport], Meta(max_length=MAX_SERVICES)]
    leaving: bool = False

    def __post_init__(self) -> None:
        if any(service.arrivals > MAX_RATE_RPS * self.interval_s for service in self.services):
            raise ValueError(f"more than {MAX_RATE_RPS:g} arrivals a second")

    def topic(self) -> str:
        return report_topic(Name.parse(self.site).id)


class WindowPlan(Struct, gc=False):
    """How many forwards may be in flight to a peer: `size` once the queue at home is `after` past the guard, and
    `growth` more for each further request in it. `limit` holds even for a request that cannot stay."""

    after: Size
    size: Size
    growth: Annotated[float, Meta(ge=0, le=1e6)]
    limit: Size


class Peer(Struct, omit_defaults=True, gc=False):
    """`share` is the peer's part of what the site forwards, and `failover_weight` its part of a dead peer's."""

    address: str
    share: Share
    failover_weight: Share = field(name="reserve")
    window: WindowPlan | None = None

    def __post_init__(self) -> None:
        self.address = _checked_address(self.address)


class Plan(Message, kw_only=True):
    """Keep `local_share` of the requests, unless `guard` are in flight here; send the others to `peers`.

    A proxy that has no guard keeps `unguarded_share` instead.
    `agent_epoch` and `report_seq` name the report that the plan answers, from which the agent tells its age.
    """

    max_bytes = 16 * 1024
    site: Id
    service: Id
    controller: Id
    term: Count
    seq: Count
    agent_epoch: Id = field(name="boot")
    report_seq: Count
    slot_s: Annotated[float, Meta(ge=0.05, le=3600)]
    ttl_s: Span
    mode: Mode = "steer"
    local_share: Share = field(name="stay", default=1.0)
    unguarded_share: Share = field(name="unguarded_stay", default=1.0)
    guard: Annotated[int, Meta(ge=0, le=10**7)] | None = None
    peers: Annotated[dict[Id, Peer], Meta(max_length=MAX_PEERS)] = {}
    saved: bool = True  # false while the controller's store fails: the agent keeps its unacknowledged totals

    def topic(self) -> str:
        return plan_topic(self.site, self.service)


class Lease(Message, kw_only=True):
    """The leading controller's heartbeat. `checkpoint` is the service's state as the store holds it."""

    max_bytes = 4 * 1024 * 1024
    service: Id
    controller: Id
    term: Count
    seq: Count
    checkpoint: bytes

    def topic(self) -> str:
        return lease_topic(self.service)


def announcement_topic(site: str = "+") -> str:
    return f"{_ROOT}/sites/{site}/announcement"


def report_topic(site: str = "+") -> str:
    return f"{_ROOT}/sites/{site}/report"


def plan_topic(site: str = "+", service: str = "+") -> str:
    return f"{_ROOT}/sites/{site}/plans/{service}"


def lease_topic(service: str = "+") -> str:
    return f"{_ROOT}/services/{service}/lease"


def kind_of(topic: str) -> type[Message]:
    """The kind of message that belongs on `topic`."""
    match topic.split("/")[1:]:
        case ["sites", _, "announcement"]:
            return Announcement
        case ["sites", _, "report"]:
            return Report
        case ["sites", _, "plans", _]:
            return Plan
        case ["services", _, "lease"]:
            return Lease
    raise BadMessage("unknown_topic", topic)


class _Envelope(Struct):
    version: int


def encode(message: Message) -> bytes:
    return msgspec.msgpack.encode(message)


def decode(topic: str, payload: bytes) -> Message:
    """The message, checked against its topic, which the broker's access list vouches for."""
    kind = kind_of(topic)
    if len(payload) > kind.max_bytes:
        raise BadMessage("oversized", f"{len(payload)} bytes, over {kind.max_bytes}")
    try:
        if (version := msgspec.msgpack.decode(payload, type=_Envelope).version) != VERSION:
            raise BadMessage("unknown_version", f"version {version}; this release speaks {VERSION}")
        message = msgspec.msgpack.decode(payload, type=kind)
        own_topic = message.topic()
    except (msgspec.DecodeError, RecursionError, ValueError, OverflowError) as error:
        raise BadMessage("malformed", str(error)) from None
    if own_topic != topic:
        raise BadMessage("wrong_sender", f"it belongs on {own_topic}")
    return message
