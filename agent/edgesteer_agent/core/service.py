"""One service at this site: its meter, its plan and its part of the report. No I/O."""

import copy
import logging
import math
from collections.abc import Mapping
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from edgesteer_agent.capacity.source import Capacity, CapacitySource
from edgesteer_agent.core.bandwidth import LinkMeter, LinkRates
from edgesteer_agent.core.fencing import Fence, Verdict
from edgesteer_agent.core.limits import QueueLimits, queue_limits
from edgesteer_agent.core.meter import Meter
from edgesteer_agent.core.screening import screen
from edgesteer_agent.core.steering import Resolve, Situation, fallback, route
from edgesteer_agent.core.windows import Forwards
from edgesteer_agent.readings import INBOUND, LOCAL, Reading
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address
from edgesteer_common.names import Name
from edgesteer_common.protocol.messages import (
    MAX_UNACKNOWLEDGED_EPOCHS,
    Abilities,
    Forwarding,
    Health,
    InForce,
    Link,
    Plan,
    ServiceReport,
    Totals,
)

log = logging.getLogger(__name__)

State = Literal["local", "plan", "fallback"]


class ServiceMemory(Struct):
    """What outlasts the agent: the last plan, and by proxy epoch the forwards that may be uncharged."""

    plan: Plan | None = None
    forwards: dict[str, dict[str, Totals]] = {}


class Service:
    def __init__(
        self,
        name: Name,
        settings: AgentSettings,
        agent_epoch: str,
        source: CapacitySource | None,
        memory: ServiceMemory,
        link_meter: LinkMeter,
    ) -> None:
        self.name = name
        self.meter = Meter(source)
        self.in_force = InForce()
        self.abilities = Abilities()
        self._link_meter = link_meter
        self._held: tuple[Routing, float] | None = None  # the routing in force, and since when
        self._rtts_s: dict[str, float] = {}
        self._site = settings.site.id
        self._source = source
        self._fence = Fence(agent_epoch)
        self._unacknowledged = dict(memory.forwards)
        self._reported_from: int | None = None
        self._refused: list[str] = []
        self._refusal: str | None = None
        self._configure(settings, memory.plan)

    def _configure(self, settings: AgentSettings, plan: Plan | None) -> None:
        self._settings = settings.services[self.name]
        self._site_settings = settings
        self.runs_here = self._settings.runs_here
        self.plan = plan and self._screened(plan)

    def reconfigured(self, name: Name, settings: AgentSettings) -> "Service":
        """A successor that keeps all that this one has measured."""
        service = copy.copy(self)
        service.name = name
        service._configure(settings, self.plan)
        return service

    def offer(self, plan: Plan, reported_at: Mapping[int, float], now: float) -> Verdict:
        verdict = self._fence.offer(plan, reported_at, now)
        if verdict == "accepted":
            self.plan = self._screened(plan)
            if plan.saved and self._reported_from is not None and plan.report_seq >= self._reported_from:
                self._unacknowledged.clear()  # the controller stores what it has charged before it plans
        return verdict

    def observe(self, reading: Reading, elapsed_s: float, now: float) -> None:
        ejected = set(self.meter.outliers.ejected)
        self.meter.observe(reading, elapsed_s, now)
        self._link_meter.observe(self.name.id, reading.timings, self._rtts_s, now)
        for place in ejected.symmetric_difference(self.meter.outliers.ejected):
            news = "serves again" if place in ejected else "fails requests that other sites serve, and gets only trials"
            log.warning("%s: the service %s %s", self.name, "here" if place == LOCAL else f"at {place}", news)

    def end_epoch(self, proxy_epoch: str) -> None:
        """Keep the forwards of a proxy that is gone, to be reported until a controller has seen them."""
        if forwards := self._forwards():
            self._unacknowledged = dict(
                [*self._unacknowledged.items(), (proxy_epoch, forwards)][-MAX_UNACKNOWLEDGED_EPOCHS:]
            )
            self._reported_from = None

    def state(self, now: float) -> State:
        if self.plan is None or self.plan.mode == "shadow":
            return "local"
        return "plan" if self._fence.is_fresh(now) else "fallback"

    def routing(self, resolve: Resolve, leaving: bool, now: float) -> Routing:
        capacity, health = self._capacity(), self._health()
        seen = Situation(health, capacity, self._limits(), self.meter, self._rates(now), self._forward(), now)
        plan = fallback(self.plan, seen) if self.plan and self.state(now) == "fallback" else self.plan
        replicas, open_only = tuple(map(resolve, self._settings.replicas)), self.meter.open_only(LOCAL)
        local = Routing(
            replicas,
            seen.limits.own + open_only,
            seen.limits.inbound + open_only,
            self._max_in_flight(),
            accepting=health != "failing" and not leaving,
        )
        routing = route(local, plan, seen, resolve)
        held, since = self._held or (None, -math.inf)
        if held is None or leaving or (routing != held and now - since >= self.abilities.change_every_s):
            self._held = held, since = routing, now
        return held

    def confirm(self, error: str | None, now: float) -> None:
        """Note that the proxy took the routing, or why it did not."""
        before, state = self.in_force, self.state(now)
        if error:
            self.in_force = replace(before, error=error[:500])
        elif self.plan and state == "plan":
            self.in_force = InForce(state=state, term=self.plan.term, seq=self.plan.seq, error=self._refusal)
        else:
            self.in_force = InForce(state=state)
        if self.in_force.error and not before.error:
            log.warning("%s: the plan is not applied: %s", self.name, self.in_force.error)
        if self.in_force.state != before.state:
            log.info("%s: %s", self.name, _STATE_NEWS[self.in_force.state])

    def report(self, proxy_epoch: str, seq: int, probed: Mapping[Address, Link], now: float) -> ServiceReport:
        unacknowledged = {other: forwards for other, forwards in self._unacknowledged.items() if other != proxy_epoch}
        if self._reported_from is None:
            self._reported_from = seq
        totals, health, capacity = self.meter.totals(), self._health(), self._capacity()
        inbound = totals.pop(INBOUND, Totals())
        address, links, limits, rates = (
            self._settings.peer_address,
            self._links(probed),
            self._limits(),
            self._rates(now),
        )
        self._rtts_s = {peer: link.rtt_s for peer, link in links.items() if link.rtt_s is not None}
        return ServiceReport(
            name=str(self.name),
            arrivals=self.meter.take_arrivals(),
            rejected=self.meter.take_rejected(),
            health=health,
            address=address and str(address),
            sticky=self._settings.sticky is not None,
            workers=capacity.workers,
            capacity_rps=capacity.rps if health == "up" else 0.0,
            in_flight=self.meter.work_in_flight(LOCAL),
            failed=self.meter.reading.failed,
            totals={self._site if key == LOCAL else key: value for key, value in totals.items()},
            inbound=inbound,
            unacknowledged=unacknowledged,
            links=links,
            in_force=self.in_force,
            abilities=self.abilities,
            configured_workers=self._settings.workers,
            max_in_flight=self._settings.max_in_flight or capacity.sheds_past,
            residual_s=capacity.residual_s,
            queue_limit=limits.own,
            inbound_limit=limits.inbound,
            request_bytes=self.meter.request_bytes,
            uplink_bps=rates.uplink_bps,
            forwarding=self._forwarding(rates),
            latencies=self.meter.take_latencies(),
        )

    def memory(self, proxy_epoch: str) -> ServiceMemory:
        forwards = self._forwards()
        kept = self._unacknowledged | ({proxy_epoch: forwards} if forwards else {})
        return ServiceMemory(self.plan, dict(list(kept.items())[-MAX_UNACKNOWLEDGED_EPOCHS:]))

    def withhold_unacknowledged(self, part: ServiceReport) -> None:
        """Leave them out of this report, so that a plan which answers it does not acknowledge them."""
        part.unacknowledged, self._reported_from = {}, None

    def recall(self, memory: ServiceMemory) -> None:
        kept = memory.forwards | self._unacknowledged
        self._unacknowledged, self._reported_from = dict(list(kept.items())[-MAX_UNACKNOWLEDGED_EPOCHS:]), None
        self.plan = self.plan or (memory.plan and self._screened(memory.plan))

    def unacknowledged_epochs(self) -> list[str]:
        """Those whose forwards no controller is known to have charged."""
        return list(self._unacknowledged)

    def peer_addresses(self) -> dict[str, Address]:
        return {name: Address(peer.address) for name, peer in self.plan.peers.items()} if self.plan else {}

    def _links(self, probed: Mapping[Address, Link]) -> dict[str, Link]:
        """The proxy's checks are the quicker judge of a peer; the agent's own probes give the round trip."""
        links = dict.fromkeys(self._refused, Link(up=False))
        for peer, address in self.peer_addresses().items():
            probe, checked = probed.get(address), self.meter.reading.up.get(peer)
            if checked is not None:
                links[peer] = Link(checked, probe.rtt_s if probe else None)
            elif probe:
                links[peer] = probe
        return links

    def _forwarding(self, rates: LinkRates) -> dict[str, Forwarding]:
        ejected = self.meter.outliers.ejected
        seen = {
            peer: Forwarding(
                in_flight=self.meter.work_in_flight(peer),
                bandwidth_bps=rates.peers_bps.get(peer),
                ejected=peer in ejected,
            )
            for peer in (self.plan.peers if self.plan else ())
        }
        return {peer: forwarding for peer, forwarding in seen.items() if forwarding != Forwarding()}

    def _rates(self, now: float) -> LinkRates:
        return self._link_meter.rates(self.name.id, self.plan.peers if self.plan else (), now)

    def _forward(self) -> Forwards:
        meter = self.meter
        rtt_s = min(self._rtts_s.values(), default=0)
        return Forwards(
            meter.request_bytes or 1, rtt_s + meter.peer_s, meter.peak_capacity_rps, self._settings.max_wait
        )

    def _limits(self) -> QueueLimits:
        meter, capacity = self.meter, self._capacity()
        return queue_limits(
            capacity.workers, not capacity.is_floor, meter.peak_capacity_rps, meter.arrival_rps, self._settings.max_wait
        )

    def _max_in_flight(self) -> int | None:
        """What was learned leaves out idle streams, which the proxy counts."""
        sheds_past = self._capacity().sheds_past
        learned = sheds_past and sheds_past + self.meter.idle(LOCAL)
        return min(filter(None, (self._settings.max_in_flight, learned)), default=None)

    def _forwards(self) -> dict[str, Totals]:
        return {key: totals for key, totals in self.meter.totals().items() if key not in (LOCAL, INBOUND)}

    def _capacity(self) -> Capacity:
        return self._source.capacity() if self._source else Capacity(0, 0.0)

    def _health(self) -> Health:
        if self._source is None:
            return "absent"
        reading = self.meter.reading
        if (reading.counts and not reading.up.get(LOCAL)) or self._capacity().rps == 0:
            return "down"
        return "failing" if LOCAL in self.meter.outliers.ejected else "up"

    def _screened(self, plan: Plan) -> Plan:
        screened, self._refused, self._refusal = screen(plan, self._site_settings)
        return screened


_STATE_NEWS: dict[State, str] = {
    "local": "serving locally, with no plan in force",
    "plan": "following the controller's plans",
    "fallback": "no fresh plan, so in fallback: local first, with overflow to the last known peers",
}
