"""One slot's decision for one service: choose the price, solve, and set the guards and windows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from edgesteer_controller.budget import Pacer
from edgesteer_controller.live.estimation.snapshot import Snapshot, by_row, ratio
from edgesteer_controller.live.planning.decision import NO_GUARD, Decision, latency_by_weights, latency_s
from edgesteer_controller.live.planning.flows import FULL, Flows, FlowSolver
from edgesteer_controller.live.planning.pricing import Pricing
from edgesteer_controller.live.planning.settle import Settled, settle
from edgesteer_controller.live.planning.windows import weights, windows
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.problem.data import Floats

_PROBE_SITES = 600  # a slot's probes of the price, times the number of sites


class Planner:
    def __init__(self, settings: ControllerSettings, service_id: str) -> None:
        service = settings.service(service_id)
        self._slot_s = float(settings.slot)
        self._guarded = settings.guard if service.guard is None else service.guard
        self._may_reject = service.over_budget == "reject"
        self._price_is_the_papers = service.v != "auto"
        self._solver = FlowSolver(settings.solver, settings.options())
        # The price is found by trying many, which only the exact solver is quick enough for.
        self._estimator = FlowSolver("exact", {})
        self._price = 0.0

    def decide(self, snapshot: Snapshot, pacer: Pacer, deadline_s: float) -> Decision:
        pricing = Pricing(snapshot)
        pacer.probes = min(max(_PROBE_SITES // len(snapshot.peers), 3), 24)
        solve, estimate = self._solvers(snapshot, pricing, deadline_s, pacer.probes)

        def spend(price: float) -> float:
            forwarded_rps, _ = self._forwarded(snapshot, estimate(price), pricing, price)
            return float((forwarded_rps * snapshot.cost).sum()) * self._slot_s

        self._price = pacer.choose(spend)
        if self._price_is_the_papers:  # it weighs the slot's mean delay, and ours the total
            self._price *= float(snapshot.demand_rps.sum()) * self._slot_s
        flows = solve(self._price)
        forwarded_rps, settled = self._forwarded(snapshot, flows, pricing, self._price)
        decision = _by_weights(snapshot, flows, forwarded_rps, min(self._price, pricing.ceiling))
        return self._with_guards(decision, snapshot, flows, settled) if settled else decision

    def _solvers(
        self, snapshot: Snapshot, pricing: Pricing, deadline_s: float, probes: int
    ) -> tuple[Callable[[float], Flows], Callable[[float], Flows]]:
        """For the plan, and for the search of the price. Where all sites have guards, the price need move only those,
        so the solver runs once, at the last slot's price."""
        if self._guarded and (snapshot.has_guard | (snapshot.demand_rps == 0)).all():
            flows = self._solver.solve(snapshot, pricing.penalty_s(self._price), deadline_s)
            return (lambda _: flows,) * 2
        return (
            lambda price: self._solver.solve(snapshot, pricing.penalty_s(price), deadline_s / 2),
            lambda price: self._estimator.solve(snapshot, pricing.penalty_s(price), deadline_s / 2 / probes),
        )

    def _forwarded(
        self, snapshot: Snapshot, flows: Flows, pricing: Pricing, price: float
    ) -> tuple[Floats, Settled | None]:
        """Past the ceiling, and if the settings say so, forward ever less by weights and let the rest be refused."""
        forwarded_rps, settled = flows.forwarded_rps, None
        if self._guarded:
            settled = settle(snapshot, forwarded_rps, pricing.penalty_s(price), _guarded_sites(snapshot, flows))
            forwarded_rps = settled.overflow_rps[:, None] * settled.shares
        if not self._may_reject or price <= pricing.ceiling:
            return forwarded_rps, settled
        optional = (snapshot.capacity_rps > 0)[:, None] & (snapshot.cost > 0)
        return forwarded_rps * np.where(optional, pricing.ceiling / price, 1), None

    def _with_guards(self, weighted: Decision, snapshot: Snapshot, flows: Flows, settled: Settled) -> Decision:
        guarded = _guarded_sites(snapshot, flows)
        serves = snapshot.capacity_rps > 0
        windowed = (guarded & snapshot.has_windows)[:, None]
        first_opening, planned = windows(snapshot, settled, self._slot_s)
        guards = np.where(snapshot.has_windows, first_opening, settled.guards)
        return replace(
            weighted,
            local_share=np.where(guarded & serves, 1.0, weighted.local_share),
            unguarded_share=_local_share(snapshot, flows.forwarded_rps),
            guards=np.where(guarded & (serves | snapshot.has_windows), guards, NO_GUARD),
            shares=np.where(windowed, weights(snapshot, settled, self._slot_s), by_row(settled.shares)),
            windows=planned,
            latency_s=latency_s(snapshot, weighted.forwarded_rps, settled.in_flight),
        )


def _guarded_sites(snapshot: Snapshot, flows: Flows) -> np.ndarray:
    """Where all peers are full even after the solver's best, a guard with no windows would only swap queues."""
    has_room = snapshot.load_rps(flows.forwarded_rps) < FULL * snapshot.ramped_rps * (1 - 1e-9)
    may_take = has_room[snapshot.peers] | snapshot.has_windows[:, None]
    return np.asarray(snapshot.has_guard & (may_take & (snapshot.link_rps > 0)).any(axis=1))


def _by_weights(snapshot: Snapshot, flows: Flows, forwarded_rps: Floats, price_s: float) -> Decision:
    local_share = _local_share(snapshot, forwarded_rps)
    return Decision(
        local_share=local_share,
        unguarded_share=local_share,
        guards=np.full(len(local_share), NO_GUARD),
        shares=by_row(forwarded_rps),
        windows=None,
        forwarded_rps=forwarded_rps,
        latency_s=latency_by_weights(snapshot, forwarded_rps),
        spend_per_s=float((forwarded_rps * snapshot.cost).sum()),
        price_s=price_s,
        saturated=np.flatnonzero(snapshot.load_rps(flows.forwarded_rps) > snapshot.capacity_rps + 1e-6),
        problem=flows.problem,
    )


def _local_share(snapshot: Snapshot, forwarded_rps: Floats) -> Floats:
    kept = np.clip(1 - ratio(forwarded_rps.sum(axis=1), snapshot.demand_rps), 0, 1)
    share: Floats = kept * (snapshot.capacity_rps > 0)
    return share


def compile_all(settings: ControllerSettings) -> None:
    """Decide once for a tiny fleet, so that no live slot waits for the compiler and bad solver options show now."""
    rates, counts, yes, links = np.full(2, 9.0), np.ones(2, np.int64), np.ones(2, bool), np.ones((2, 1))
    sites = (
        np.array([9.0, 1.0]),
        np.ones(2),
        rates,
        rates,
        counts,
        np.ones(2),
        counts,
        9 * counts,
        9 * counts,
        yes,
        yes,
        rates,
    )
    snapshot = Snapshot(*sites, np.array([[1], [0]]), 99 * links, links / 99, links, links)
    for service in ("", *(name.id for name in settings.services)):
        Planner(settings, service).decide(snapshot, Pacer(1.0, 10), deadline_s=1.0)
