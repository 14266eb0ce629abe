"""The control loop of one service: each slot, charge, forecast, price, solve and plan. No I/O."""

import logging
import math
import time
from dataclasses import dataclass, field
from typing import Literal

from msgspec.structs import replace

from edgesteer_common.protocol.histogram import percentile_s
from edgesteer_common.protocol.messages import MAX_SENT_BYTES, Lease, Plan, Report, ServiceReport
from edgesteer_controller.live.accounting import changes, ledger
from edgesteer_controller.live.accounting.merging import Dated, has_news, merged
from edgesteer_controller.live.accounting.spending import Spending
from edgesteer_controller.live.cluster.abridging import abridged
from edgesteer_controller.live.cluster.leadership import Leadership
from edgesteer_controller.live.cluster.membership import SILENT_SLOTS
from edgesteer_controller.live.estimation.estimator import Estimate, Estimator
from edgesteer_controller.live.estimation.site_state import SiteState
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.planning.decision import Decision
from edgesteer_controller.live.planning.planner import Planner
from edgesteer_controller.live.planning.plans import orders
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.status.reasons import Narrator
from edgesteer_controller.live.status.sites import fleet_latencies, mean_latency_s, prediction, site_views
from edgesteer_controller.live.storage.checkpoint import Checkpoint, pack, unpack
from edgesteer_controller.live.view import ServiceView, SiteView
from edgesteer_controller.problem.data import Problem

log = logging.getLogger(__name__)

_TTL_SLOTS = 6
_MIN_TTL_S = 3.0
_SIZE_MEMORY_FORWARDS = 50


@dataclass
class Outcome:
    """Save `checkpoint` first: a plan tells its agent that all it has reported is safely charged."""

    checkpoint: bytes
    messages: list[Lease | Plan] = field(default_factory=list)
    problem: Problem | None = None


class ServiceLoop:
    def __init__(
        self, settings: ControllerSettings, service_id: str, me: str, state: Checkpoint, since: float, age_s: float = 0
    ) -> None:
        """`since` is when this controller began to listen, and `age_s` how old `state` was then."""
        self.id = service_id
        self.state = state
        self.sites_heard: dict[str, SiteState] = {}
        self.missing: dict[str, str] = {}  # names by id
        self.leadership = Leadership(me, settings.slot, since)
        self.view: ServiceView | None = None
        self._me = me
        self._configure(settings)
        self._narrator = Narrator()
        self._narrated_at = since
        self._charged_until = since - age_s - state.lag_s
        self._taken_at = self._charged_until  # when the books came from the store, or from another controller
        self._charged_at: dict[str, float] = {}  # by site, since then
        self._has_news = False
        self._spend_per_s = self._solve_s = 0.0

    def _configure(self, settings: ControllerSettings) -> None:
        self._settings = settings
        self.spending = Spending(settings, self.id, self.state)
        self._links = Links(settings, self.id)
        self._estimator = Estimator(self.sites_heard, self._links)
        self._planner = Planner(settings, self.id)

    def reconfigure(self, settings: ControllerSettings) -> None:
        """Keeps the lead, the books and what is known of the sites; but forecasts are by the slot."""
        if settings.slot != self._settings.slot:
            self.leadership.slot_s = settings.slot
            for site, old in self.sites_heard.items():
                self.sites_heard[site] = SiteState(old.report, old.part, settings.slot, old.heard_at)
        self._configure(settings)

    @property
    def mode(self) -> Literal["steer", "pause", "shadow"]:
        return "shadow" if self._settings.shadow else "pause" if self.state.paused else "steer"

    def receive(self, site: str, report: Report, part: ServiceReport, now: float) -> None:
        if site_state := self.sites_heard.get(site):
            site_state.update(report, part, now)
        else:
            self.sites_heard[site] = SiteState(report, part, self._settings.slot, now)

    def hear(self, lease: Lease, now: float) -> None:
        """Raises `ValueError` if its checkpoint cannot be read."""
        if lease.controller == self._me:
            return
        theirs, leader = unpack(lease.checkpoint), self.leadership.leader
        ours, heard = Dated(self.state, self._charged_until), Dated(theirs, now - theirs.lag_s)
        if lease.term and leader is None and lease.seq < self.state.seq:
            # It began without our stored state, which covers more slots. Take over above its term, and it will yield.
            self.state.term = max(self.state.term, lease.term)
        elif lease.term and self.leadership.hear(lease, self.state.term, self.state.seq, now):
            told = replace(theirs)
            self._take(self._merged(heard, ours) if theirs.books_id else heard)  # the first release cannot merge
            self._has_news = has_news(self.state, told)
            if lease.controller != leader:
                log.info("%s: another controller (%s) leads; this one stands by", theirs.name, lease.controller)
            return
        self._take(self._merged(ours, heard))

    def restore(self, stored: Checkpoint, saved_at: float) -> None:
        """Take in what the store holds, if it could not be read at the start."""
        ours, old = Dated(self.state, self._charged_until), Dated(stored, saved_at - stored.lag_s)
        self._take(self._merged(ours, old) if self.leadership.leader else self._merged(old, ours))

    def note_time(self, now: float) -> None:
        """Call before an operator's change, which is timed by it."""
        self.state.lag_s = max(now - self._charged_until, 0.0)

    def checkpoint(self, now: float) -> bytes:
        self.note_time(now)
        return pack(self.state)

    def lease(self, checkpoint: bytes, claims: bool) -> Lease:
        """One that claims no lead has term 0. It only tells other controllers of spend or changes that they lack."""
        term, seq = (self.state.term, self.state.seq) if claims else (0, 0)
        fitting = checkpoint if len(checkpoint) <= MAX_SENT_BYTES else abridged(self.state)
        return Lease(service=self.id, controller=self._me, term=term, seq=seq, checkpoint=fitting)

    def change_budget(self, per_s: float | None, period_s: float) -> None:
        changes.set_budget(self.state, self.spending.change(per_s, period_s))
        self.spending = Spending(self._settings, self.id, self.state)

    def reset_budget(self) -> None:
        changes.set_budget(self.state, None)
        self.spending = Spending(self._settings, self.id, self.state)

    def forget(self, before: float) -> None:
        for site in [site for site, site_state in self.sites_heard.items() if site_state.heard_at < before]:
            del self.sites_heard[site]
            self.state.service_s.pop(site, None)
            self._charged_at.pop(site, None)

    def rest(self, now: float) -> None:
        """In place of `tick`, while no site has the service. Its state is kept, in case one does again."""
        self.view = None
        self.leadership.lose_touch(now)

    def tick(self, connected: bool, deadline_s: float, now: float, unix_s: float | None = None) -> Outcome:
        if not connected:
            self.leadership.lose_touch(now)
            self.spending.pacer.ignore_choices()
        elif self.leadership.takes_over(now):
            self.state.term += 1
            log.info("%s: this controller leads, in term %d", self.state.name, self.state.term)
        planning = connected and self.leadership.leading
        if self.leadership.leading:
            self._charge(now, unix_s)
            self.state.seq += planning
        estimate = self._estimator.estimate(self.state, now) if self.sites_heard else None
        decision = self._decide(estimate, deadline_s) if estimate and planning else None
        self._show(estimate, decision, now)
        outcome = Outcome(self.checkpoint(now), problem=decision.problem if decision else None)
        if planning:
            outcome.messages += self._plans(estimate, decision) if estimate and decision else ()
        if planning or (connected and self._has_news):
            outcome.messages.append(self.lease(outcome.checkpoint, planning))
        return outcome

    def _merged(self, leader: Dated, other: Dated) -> Dated:
        return merged(leader, other, self._links, self.spending.period_s)

    def _take(self, dated: Dated) -> None:
        self.state, self._charged_until, self._taken_at = dated.state, dated.at, dated.at
        self.spending = Spending(self._settings, self.id, self.state)

    def _charge(self, now: float, unix_s: float | None) -> None:
        elapsed_s, self._charged_until = now - self._charged_until, now
        total, prompt_cost, overdue = ledger.Charge(), 0.0, []
        for site, site_state in self.sites_heard.items():
            if site_state.uncharged:
                site_state.uncharged = False
                new = ledger.charge(self.state, self._links, site, site_state.report.proxy_epoch, site_state.part)
                total, span_s = total.plus(new), now - max(self._charged_at.get(site, -math.inf), self._taken_at)
                self._charged_at[site] = now
                if span_s <= elapsed_s + SILENT_SLOTS * self._settings.slot:
                    prompt_cost += new.cost
                elif new.cost:
                    overdue.append((new.cost, span_s))
        self.spending.charge(prompt_cost, elapsed_s, unix_s)
        if overdue:
            self.spending.backdate(sum(cost for cost, _ in overdue), min(span_s for _, span_s in overdue))
        self._spend_per_s = prompt_cost / max(elapsed_s, self._settings.slot / 2)
        self.state.total_forwards = min(self.state.total_forwards + total.requests, 2**62)
        if total.requests:
            known = _SIZE_MEMORY_FORWARDS if self.state.bytes_per_forward else 0
            size_bytes = (self.state.bytes_per_forward * known + total.size_bytes) / (known + total.requests)
            self.state.bytes_per_forward = min(size_bytes, 1e12)

    def _decide(self, estimate: Estimate, deadline_s: float) -> Decision:
        started = time.perf_counter()
        decision = self._planner.decide(estimate.snapshot, self.spending.pricer, deadline_s)
        self._solve_s = time.perf_counter() - started
        if self._settings.shadow:
            self.spending.pricer.charge(decision.spend_per_s * self._settings.slot)
        self.state.pacer = self.spending.pacer.state
        return decision

    def _plans(self, estimate: Estimate, decision: Decision) -> list[Plan]:
        slot_s = float(self._settings.slot)
        return [
            Plan(
                site=site,
                service=self.id,
                controller=self._me,
                term=self.state.term,
                seq=self.state.seq,
                agent_epoch=self.sites_heard[site].report.agent_epoch,
                report_seq=self.sites_heard[site].report.seq,
                slot_s=slot_s,
                ttl_s=max(_TTL_SLOTS * slot_s, _MIN_TTL_S),
                **order._asdict(),
            )
            for site, order in orders(self.sites_heard, estimate, decision, self._links, self.mode).items()
        ]

    def _show(self, estimate: Estimate | None, decision: Decision | None, now: float) -> None:
        state, sites = self.state, list[SiteView]()
        if estimate:
            planned = None if self.mode == "pause" else decision
            sites = site_views(self.sites_heard, estimate, planned, self._links, state, now)
        budget = self.spending.view(decision.price_s if decision else 0.0)
        if decision and self._narrator.has_news(sites, self.mode, budget, len(decision.saturated) > 0):
            self._narrated_at = now
            log.log(logging.WARNING if budget.over else logging.INFO, "%s: %s", state.name, self._narrator.reason)
        standing_by = self.leadership.leader and not self.leadership.leading
        latencies = fleet_latencies(self.sites_heard, now)
        self.view = ServiceView(
            id=self.id,
            name=state.name,
            mode=self.mode,
            leading=self.leadership.leading,
            term=state.term,
            seq=state.seq,
            reason="another controller leads, and this one stands by" if standing_by else self._narrator.reason,
            reason_age_s=now - self._narrated_at,
            latency_s=mean_latency_s(sites),
            p50_s=percentile_s(latencies, 50),
            p99_s=percentile_s(latencies, 99),
            spend_per_s=self._spend_per_s,
            bytes_per_forward=state.bytes_per_forward,
            solve_s=self._solve_s,
            prediction=prediction(estimate.snapshot, decision) if estimate and decision else None,
            budget=budget,
            sites=sites,
            missing=sorted(name for site, name in self.missing.items() if site not in state.drained),
        )
