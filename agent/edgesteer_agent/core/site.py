"""The agent's decisions: readings, plans and the time go in; routings and reports come out. No I/O."""

import copy
import logging
import math
from collections import Counter
from collections.abc import Mapping

from msgspec import Struct

from edgesteer_agent.capacity.source import CapacitySource
from edgesteer_agent.core.bandwidth import LinkMeter
from edgesteer_agent.core.service import Service, ServiceMemory
from edgesteer_agent.core.steering import Resolve
from edgesteer_agent.readings import Reading
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import MAX_SENT_BYTES, Link, Plan, Report, encode
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

_FIRST_SLOT_S = 1.0
_REPORT_PHASE = 0.8  # of a slot after a plan, so that the next plan is made from fresh figures
_REPORTS_REMEMBERED = 128
_CLONE_EVIDENCE = 5  # plans for another agent, in a row; a few are usual just after a restart


class SiteMemory(Struct):
    """`hosts` has the last IP address of each name, for a start while names do not resolve."""

    services: dict[str, ServiceMemory] = {}
    hosts: dict[str, str] = {}


class Site:
    def __init__(
        self, settings: AgentSettings, agent_epoch: str, sources: Mapping[str, CapacitySource], memory: SiteMemory
    ) -> None:
        self._link_meter = LinkMeter()
        self.services = {
            name.id: Service(
                name,
                settings,
                agent_epoch,
                sources.get(name.id),
                memory.services.get(name.id, ServiceMemory()),
                self._link_meter,
            )
            for name in settings.services
        }
        self.slot_s = _FIRST_SLOT_S
        self.report_due_at = -math.inf
        self.leaving = False
        self.hosts = memory.hosts
        self.ignored_plans: Counter[str] = Counter()
        self._name = settings.site
        self._agent_epoch = agent_epoch
        self.proxy_epoch = ""
        self._seq = 0
        self._reported_at: dict[int, float] = {}
        self._observed_at = 0.0
        self._measured_s = 0.0
        self._plans_for_a_clone = 0
        self._throttle = Throttle(log)

    def reconfigured(self, settings: AgentSettings, sources: Mapping[str, CapacitySource]) -> "Site":
        """This site under other settings; it is left as it is. `sources` has only those that are new."""
        site = copy.copy(self)
        site.services = {}
        for name, wanted in settings.services.items():
            old = self.services.get(name.id)
            if old and wanted.runs_here == old.runs_here and name.id not in sources:
                site.services[name.id] = old.reconfigured(name, settings)
                continue
            memory = old.memory(self.proxy_epoch) if old else ServiceMemory()
            site.services[name.id] = Service(
                name, settings, self._agent_epoch, sources.get(name.id), memory, self._link_meter
            )
            if old:
                site.services[name.id].meter.restart(old.meter.reading)
        return site

    def receive(self, plan: Plan, now: float) -> None:
        service = self.services.get(plan.service) if plan.site == self._name.id else None
        verdict = service.offer(plan, self._reported_at, now) if service else "unknown_service"
        if verdict == "accepted":
            self._plans_for_a_clone = 0
            self._keep_in_step(now)
            return
        self.ignored_plans[verdict] += 1
        self._plans_for_a_clone += verdict == "other_agent"
        if self._plans_for_a_clone >= _CLONE_EVIDENCE * len(self.services):
            self._throttle.warn(
                "clone",
                f"another agent is already running as site '{self._name}', and the controller follows that one. "
                "If this machine is a clone, give it a site name of its own",
            )

    def observe(self, proxy_epoch: str, readings: Mapping[str, Reading], now: float) -> None:
        elapsed_s, self._observed_at = now - self._observed_at, now
        for name, service in self.services.items():
            if proxy_epoch == self.proxy_epoch:
                service.observe(readings[name], elapsed_s, now)
            else:
                service.end_epoch(self.proxy_epoch)
                service.meter.restart(readings[name])
        self._measured_s += elapsed_s if proxy_epoch == self.proxy_epoch else 0
        self.proxy_epoch = proxy_epoch

    def routings(self, resolve: Resolve, now: float) -> dict[str, Routing]:
        return {name: service.routing(resolve, self.leaving, now) for name, service in self.services.items()}

    def report(self, probed: Mapping[Address, Link], now: float) -> Report:
        self._seq += 1
        self._reported_at[self._seq] = now
        self._reported_at.pop(self._seq - _REPORTS_REMEMBERED, None)
        self.report_due_at = now + self.slot_s
        interval_s, self._measured_s = max(self._measured_s, 0.001), 0.0
        report = Report(
            site=str(self._name),
            agent_epoch=self._agent_epoch,
            seq=self._seq,
            proxy_epoch=self.proxy_epoch or self._agent_epoch,
            interval_s=interval_s,
            services=[service.report(self.proxy_epoch, self._seq, probed, now) for service in self.services.values()],
            leaving=self.leaving,
        )
        owing = [each for each in zip(self.services.values(), report.services, strict=True) if each[1].unacknowledged]
        while len(owing) > 1 and len(encode(report)) > MAX_SENT_BYTES:  # these go once the others are acknowledged
            service, part = owing.pop()
            service.withhold_unacknowledged(part)
        return report

    def recall(self, memory: SiteMemory) -> None:
        """Take in what could not be read at the start."""
        for name in self.services.keys() & memory.services.keys():
            self.services[name].recall(memory.services[name])

    def memory(self) -> SiteMemory:
        return SiteMemory(
            {name: service.memory(self.proxy_epoch) for name, service in self.services.items()}, self.hosts
        )

    def _keep_in_step(self, now: float) -> None:
        """Report at the pace of the quickest controller, just before its next slot. Never skip a slot to get there."""
        self.slot_s = min(service.plan.slot_s for service in self.services.values() if service.plan)
        last_report_at = self._reported_at[self._seq]
        in_step_at = max(now + _REPORT_PHASE * self.slot_s, last_report_at + self.slot_s / 2)
        self.report_due_at = min(in_step_at, last_report_at + 1.1 * self.slot_s)
