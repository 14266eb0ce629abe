"""Builds the views of a service's sites."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Literal

import numpy as np

from edgesteer_common.protocol.histogram import percentile_s
from edgesteer_common.protocol.messages import MAX_PEERS, Forwarding
from edgesteer_controller.live.estimation.estimator import Estimate
from edgesteer_controller.live.estimation.site_state import UNTRIED, SiteState, Traffic
from edgesteer_controller.live.estimation.snapshot import Snapshot
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.planning.decision import NO_GUARD, Decision, latency_by_weights
from edgesteer_controller.live.status.bottlenecks import bottlenecks
from edgesteer_controller.live.storage.checkpoint import Checkpoint
from edgesteer_controller.live.view import FlowView, Prediction, SiteStatus, SiteView

_UNSEEN = Forwarding()
_NOTABLE_SHARE = 0.02
_IDLE_SHARE = 0.002
_APPLIED_WITHIN_SLOTS = 4


def site_views(
    sites_heard: Mapping[str, SiteState],
    estimate: Estimate,
    decision: Decision | None,
    links: Links,
    state: Checkpoint,
    now: float,
) -> list[SiteView]:
    views = []
    limits = bottlenecks(estimate.snapshot, decision) if decision else None
    for row, site in enumerate(estimate.sites):
        site_state, status = sites_heard[site], estimate.statuses[site]
        is_heard = status not in ("silent", "lost", "left")
        traffic, latencies = (site_state.traffic, site_state.latencies) if is_heard else (Traffic(), Counter[int]())
        planned = (
            decision.forwarded_rps[row] / max(estimate.snapshot.demand_rps[row], 1e-9) if decision else np.zeros(0)
        )
        guard = int(decision.guards[row]) if decision else NO_GUARD
        views.append(
            SiteView(
                id=site,
                name=site_state.name,
                address=site_state.part.address,
                status=status,
                drained=site in state.drained,
                sticky=site_state.part.sticky,
                role=_role(site, traffic),
                report_age_s=now - site_state.heard_at,
                arrival_rps=traffic.arrival_rps,
                forecast_rps=float(estimate.snapshot.demand_rps[row]),
                served_rps=traffic.sent_rps.get(site, 0) + traffic.inbound_rps,
                failed_rps=traffic.failed_rps,
                capacity_rps=float(estimate.snapshot.capacity_rps[row]),
                workers=site_state.part.workers,
                in_flight=site_state.part.in_flight,
                latency_s=traffic.latency_s,
                guard=None if guard == NO_GUARD else guard,
                agent_state=site_state.part.in_force.state,
                plan_applied=_is_applied(site_state, status, state.term, state.seq),
                plan_seq=site_state.part.in_force.seq,
                plan_error=site_state.part.in_force.error,
                open_links=int(np.count_nonzero(estimate.snapshot.link_rps[row])),
                flows=_flows(
                    site, site_state, traffic, dict(zip(site_state.peers, planned.tolist(), strict=False)), links
                ),
                configured_workers=site_state.part.configured_workers,
                max_in_flight=site_state.part.max_in_flight,
                uplink_bps=site_state.part.uplink_bps,
                limited_by=limits[row] if limits and is_heard else None,
                p50_s=percentile_s(latencies, 50),
                p99_s=percentile_s(latencies, 99),
            )
        )
    return views


def mean_latency_s(sites: list[SiteView]) -> float | None:
    timed = [(site.arrival_rps, site.latency_s) for site in sites if site.latency_s is not None]
    total_rps = sum(rps for rps, _ in timed)
    return sum(rps * latency_s for rps, latency_s in timed) / total_rps if total_rps else None


def fleet_latencies(sites_heard: Mapping[str, SiteState], now: float) -> Counter[int]:
    latencies: Counter[int] = Counter()
    for site_state in sites_heard.values():
        if not site_state.is_silent(now):
            latencies.update(site_state.latencies)
    return latencies


def prediction(snapshot: Snapshot, decision: Decision) -> Prediction:
    copes = np.all((snapshot.demand_rps < snapshot.capacity_rps) | (snapshot.demand_rps == 0))
    unsteered_s = latency_by_weights(snapshot, np.zeros_like(snapshot.cost)) if copes else None
    return Prediction(decision.latency_s, decision.spend_per_s, unsteered_s)


def _flows(
    site: str, site_state: SiteState, traffic: Traffic, planned: Mapping[str, float], terms: Links
) -> list[FlowView]:
    """In a large fleet, links that are well and all but idle are left out."""
    sent_rps, links = traffic.sent_rps, site_state.part.links
    total_rps = sum(sent_rps.values())
    peers = site_state.peers
    if len(peers) == MAX_PEERS:
        closed = site_state.closed_peers
        peers = [peer for peer in peers if planned.get(peer, 0) >= _IDLE_SHARE or peer in closed]
    flows = []
    for peer in dict.fromkeys([*peers, *sent_rps]):
        link, rps = links.get(peer, UNTRIED), sent_rps.get(peer, 0.0)
        if peer != site:
            share = rps / total_rps if rps else 0.0
            seen, configured_bps = (
                site_state.part.forwarding.get(peer, _UNSEEN),
                terms.between(site, peer).bandwidth_bps,
            )
            learned = seen.bandwidth_bps, configured_bps if configured_bps < math.inf else None, seen.ejected
            flows.append(FlowView(peer, planned.get(peer, 0.0), share, rps, link.rtt_s, link.up, *learned))
    return flows


def _role(site: str, traffic: Traffic) -> Literal["source", "sink", "both", "isolated"]:
    kept_rps = traffic.sent_rps.get(site, 0)
    notable_rps = _NOTABLE_SHARE * max(traffic.arrival_rps, kept_rps + traffic.inbound_rps)
    if sum(traffic.sent_rps.values()) - kept_rps > notable_rps:
        return "both" if traffic.inbound_rps > notable_rps else "source"
    return "sink" if traffic.inbound_rps > notable_rps else "isolated"


def _is_applied(site_state: SiteState, status: SiteStatus, term: int, seq: int) -> bool:
    in_force = site_state.part.in_force
    is_current = in_force.state == "plan" and in_force.term == term and seq - in_force.seq <= _APPLIED_WITHIN_SLOTS
    return is_current and in_force.error is None and status not in ("silent", "lost", "left")
