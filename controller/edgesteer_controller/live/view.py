"""What the controller shows of itself. These are the shapes of `/api/state`; rates are for the last slot."""

from dataclasses import dataclass
from typing import Literal

SiteStatus = Literal["up", "down", "failing", "absent", "drained", "silent", "lost", "left"]
"""`down`, `failing` and `absent` describe the service. `silent`: the agent is not heard, but peers reach its proxy.
`lost`: neither. `left`: the agent was stopped."""

Bottleneck = Literal["service", "link", "budget"]


@dataclass(slots=True)
class FlowView:
    """From one site to a peer, named by id. Shares are of the site's arrivals. `bandwidth_bps` is learned, and None
    where no limit was seen. `ejected`: the site's requests fail there, and succeed elsewhere."""

    to: str
    planned_share: float
    realised_share: float
    rps: float
    rtt_s: float | None
    up: bool
    bandwidth_bps: float | None = None
    configured_bandwidth_bps: float | None = None
    ejected: bool = False


@dataclass(slots=True)
class SiteView:
    """`served_rps` counts inbound requests too. `latency_s` is the mean that the site's devices saw. `drained` holds
    even while the site is switched off. `plan_seq` is the slot of the plan that its proxy follows. `open_links`
    counts the serving peers that it can reach. `address` is what it advertises to them. `workers` and `uplink_bps` are
    learned. The percentiles cover ten slots."""

    id: str
    name: str
    address: str | None
    status: SiteStatus
    drained: bool
    role: Literal["source", "sink", "both", "isolated"]
    report_age_s: float
    arrival_rps: float
    forecast_rps: float
    served_rps: float
    failed_rps: float
    capacity_rps: float
    workers: int
    in_flight: int
    latency_s: float | None
    guard: int | None
    agent_state: Literal["local", "plan", "fallback"]
    plan_applied: bool
    plan_seq: int
    plan_error: str | None
    open_links: int
    flows: list[FlowView]
    configured_workers: int | None = None
    max_in_flight: int | None = None
    uplink_bps: float | None = None
    limited_by: Bottleneck | None = None
    p50_s: float | None = None
    p99_s: float | None = None
    sticky: bool = False


@dataclass(frozen=True)
class BudgetView:
    """`per_s` is None with no budget. `least_per_s` is the least spend that serves everyone. `price_s` is the delay
    that one unit of cost must save. In shadow, the period's figures are predictions."""

    per_s: float | None
    period_s: float
    period_left_s: float
    spent: float
    projected: float
    least_per_s: float
    over: bool
    backlog: float
    price_s: float
    total_spend: float
    total_forwards: int
    set_by_operator: bool


@dataclass(frozen=True)
class Prediction:
    """What the queueing model expects under the plan, and with no forwarding. The latter is None where some site
    could not serve its own load. These are not measurements."""

    latency_s: float
    spend_per_s: float
    unsteered_latency_s: float | None


@dataclass(frozen=True)
class ServiceView:
    """`leading` is false on a standby, which shows measurements but makes no plan. `missing` names the undrained
    sites that the broker remembers, and that are not in `sites` because they have long been lost."""

    id: str
    name: str
    mode: Literal["steer", "pause", "shadow"]
    leading: bool
    term: int
    seq: int
    reason: str
    reason_age_s: float
    latency_s: float | None
    spend_per_s: float
    bytes_per_forward: float
    solve_s: float
    prediction: Prediction | None
    budget: BudgetView
    sites: list[SiteView]
    missing: list[str]
    p50_s: float | None = None
    p99_s: float | None = None
