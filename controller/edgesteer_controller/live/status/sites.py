"""Builds the views of a service's sites."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from edgesteer_common.protocol.messages import MAX_PEERS
from edgesteer_controller.live.estimation.estimator import Survey
from edgesteer_controller.live.estimation.site_state import UNTRIED, Member, Traffic
from edgesteer_controller.live.estimation.snapshot import Decision, Fleet
from edgesteer_controller.live.planning.planner import NO_GUARD, latency_by_weights
from edgesteer_controller.live.storage.checkpoint import Checkpoint
from edgesteer_controller.live.view import FlowView, Prediction, SiteStatus, SiteView

_NOTABLE_SHARE = 0.02
_IDLE_SHARE = 0.002
_APPLIED_WITHIN_SLOTS = 4


def site_views(
    members: Mapping[str, Member], survey: Survey, decision: Decision | None, state: Checkpoint, now: float
) -> list[SiteView]:
    views = []
    for row, site in enumerate(survey.sites):
        member, status = members[site], survey.statuses[site]
        traffic = Traffic() if status in ("silent", "lost", "left") else member.traffic
        planned = decision.forwarded_rps[row] / max(survey.fleet.demand_rps[row], 1e-9) if decision else np.zeros(0)
        guard = int(decision.guards[row]) if decision else NO_GUARD
        views.append(
            SiteView(
                id=site,
                name=member.name,
                address=member.part.address,
                status=status,
                drained=site in state.drained,
                role=_role(site, traffic),
                report_age_s=now - member.heard_at,
                arrival_rps=traffic.arrival_rps,
                forecast_rps=float(survey.fleet.demand_rps[row]),
                served_rps=traffic.sent_rps.get(site, 0) + traffic.guest_rps,
                failed_rps=traffic.failed_rps,
                capacity_rps=float(survey.fleet.capacity_rps[row]),
                workers=member.part.workers,
                in_flight=member.part.in_flight,
                latency_s=traffic.latency_s,
                guard=None if guard == NO_GUARD else guard,
                agent_state=member.part.in_force.state,
                plan_applied=_is_applied(member, status, state.term, state.seq),
                plan_seq=member.part.in_force.seq,
                plan_error=member.part.in_force.error,
                open_links=int(np.count_nonzero(survey.fleet.room_rps[row])),
                flows=_flows(site, member, traffic, dict(zip(member.peers, planned.tolist(), strict=False))),
            )
        )
    return views


def mean_latency_s(sites: list[SiteView]) -> float | None:
    timed = [(site.arrival_rps, site.latency_s) for site in sites if site.latency_s is not None]
    total_rps = sum(rps for rps, _ in timed)
    return sum(rps * latency_s for rps, latency_s in timed) / total_rps if total_rps else None


def prediction(fleet: Fleet, decision: Decision) -> Prediction:
    copes = np.all((fleet.demand_rps < fleet.capacity_rps) | (fleet.demand_rps == 0))
    unsteered_s = latency_by_weights(fleet, np.zeros_like(fleet.cost)) if copes else None
    return Prediction(decision.latency_s, decision.spend_per_s, unsteered_s)


def _flows(site: str, member: Member, traffic: Traffic, planned: Mapping[str, float]) -> list[FlowView]:
    """In a large fleet, links that are well and all but idle are left out."""
    sent_rps, links = traffic.sent_rps, member.part.links
    total_rps = sum(sent_rps.values())
    peers = member.peers
    if len(peers) == MAX_PEERS:
        peers = [
            peer for peer in peers if planned.get(peer, 0) >= _IDLE_SHARE or (peer in links and not links[peer].up)
        ]
    flows = []
    for peer in dict.fromkeys([*peers, *sent_rps]):
        link, rps = links.get(peer, UNTRIED), sent_rps.get(peer, 0.0)
        if peer != site:
            share = rps / total_rps if rps else 0.0
            flows.append(FlowView(peer, planned.get(peer, 0.0), share, rps, link.rtt_s, link.up))
    return flows


def _role(site: str, traffic: Traffic) -> Literal["source", "sink", "both", "isolated"]:
    kept_rps = traffic.sent_rps.get(site, 0)
    notable_rps = _NOTABLE_SHARE * max(traffic.arrival_rps, kept_rps + traffic.guest_rps)
    if sum(traffic.sent_rps.values()) - kept_rps > notable_rps:
        return "both" if traffic.guest_rps > notable_rps else "source"
    return "sink" if traffic.guest_rps > notable_rps else "isolated"


def _is_applied(member: Member, status: SiteStatus, term: int, seq: int) -> bool:
    in_force = member.part.in_force
    is_current = in_force.state == "plan" and in_force.term == term and seq - in_force.seq <= _APPLIED_WITHIN_SLOTS
    return is_current and in_force.error is None and status not in ("silent", "lost", "left")
