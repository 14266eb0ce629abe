"""One slot's decision for one service: choose the price, solve, and set the guards."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from edgesteer_controller.budget import Pacer
from edgesteer_controller.live.estimation.snapshot import Decision, Snapshot, by_row, ratio
from edgesteer_controller.live.planning.flows import FULL, FlowSolver, without_swamping
from edgesteer_controller.live.planning.guard import settle
from edgesteer_controller.live.planning.pricing import Pricing
from edgesteer_controller.live.planning.spill import eased_guards, spill_shares
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.problem.data import Floats, Problem
from edgesteer_controller.problem.model import queue_length

NO_GUARD = -1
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
        if self._guarded:
            decide = estimate = self._with_guards(snapshot, pricing, deadline_s)
        else:
            decide = _by_weights(self._solver, snapshot, pricing, deadline_s / 2)
            estimate = _by_weights(self._estimator, snapshot, pricing, deadline_s / 2 / pacer.probes)
        price = pacer.choose(
            lambda price: self._rationed(estimate, snapshot, pricing, price).spend_per_s * self._slot_s
        )
        if self._price_is_the_papers:  # it weighs the slot's mean delay, and ours the total
            price *= float(snapshot.demand_rps.sum()) * self._slot_s
        self._price = price
        return self._rationed(decide, snapshot, pricing, price)

    def _with_guards(self, snapshot: Snapshot, pricing: Pricing, deadline_s: float) -> Callable[[float], Decision]:
        """The solver runs once, at the last slot's price, and says where to; the price then moves only the guards."""
        last_penalty_s = pricing.penalty_s(self._price)
        solved_rps, problem = self._solver.forwarded_rps(snapshot, last_penalty_s, deadline_s)
        saturated = _saturated(snapshot, solved_rps)
        solved_rps = without_swamping(snapshot, solved_rps)
        shares = np.where(saturated[:, None], by_row(solved_rps), spill_shares(snapshot, solved_rps, last_penalty_s))
        weighted = _decision(snapshot, solved_rps, 0.0, problem)
        least_guards = eased_guards(snapshot, solved_rps, self._slot_s)
        unguarded = saturated | (snapshot.capacity_rps == 0) | (shares.sum(axis=1) == 0)

        def decide(price: float) -> Decision:
            penalty_s = snapshot.delay_s + pricing.penalty_s(price)
            guards, overflow_rps, in_flight = settle(
                snapshot.demand_rps,
                snapshot.capacity_rps,
                snapshot.workers,
                snapshot.peers,
                shares,
                penalty_s,
                solved_rps.sum(axis=1),
            )
            forwarded_rps = np.where(saturated[:, None], solved_rps, overflow_rps[:, None] * shares)
            return replace(
                weighted,
                local_share=np.where(unguarded, weighted.local_share, 1.0),
                guards=np.where(unguarded, NO_GUARD, np.maximum(guards, least_guards)),
                shares=shares,
                forwarded_rps=forwarded_rps,
                latency_s=_latency_s(snapshot, forwarded_rps, in_flight),
                spend_per_s=float((forwarded_rps * snapshot.cost).sum()),
                price_s=min(price, pricing.ceiling),
            )

        return decide

    def _rationed(
        self, decide: Callable[[float], Decision], snapshot: Snapshot, pricing: Pricing, price: float
    ) -> Decision:
        """Past the ceiling, and if the settings say so, forward ever less and let the rest be refused."""
        decision = decide(price)
        if not self._may_reject or price <= pricing.ceiling:
            return decision
        optional = (snapshot.capacity_rps > 0)[:, None] & (snapshot.cost > 0)
        forwarded_rps = decision.forwarded_rps * np.where(optional, pricing.ceiling / price, 1)
        return _decision(snapshot, forwarded_rps, pricing.ceiling, decision.problem)


def _by_weights(
    solver: FlowSolver, snapshot: Snapshot, pricing: Pricing, deadline_s: float
) -> Callable[[float], Decision]:
    def decide(price: float) -> Decision:
        forwarded_rps, problem = solver.forwarded_rps(snapshot, pricing.penalty_s(price), deadline_s)
        return _decision(snapshot, without_swamping(snapshot, forwarded_rps), min(price, pricing.ceiling), problem)

    return decide


def _decision(snapshot: Snapshot, forwarded_rps: Floats, price_s: float, problem: Problem) -> Decision:
    """Pure weights that forward at these rates."""
    local_share = np.clip(1 - ratio(forwarded_rps.sum(axis=1), snapshot.demand_rps), 0, 1) * (snapshot.capacity_rps > 0)
    return Decision(
        local_share=local_share,
        unguarded_share=local_share,
        guards=np.full(len(local_share), NO_GUARD),
        shares=by_row(forwarded_rps),
        forwarded_rps=forwarded_rps,
        latency_s=latency_by_weights(snapshot, forwarded_rps),
        spend_per_s=float((forwarded_rps * snapshot.cost).sum()),
        price_s=price_s,
        saturated=np.flatnonzero(snapshot.load_rps(forwarded_rps) > snapshot.capacity_rps + 1e-6),
        problem=problem,
    )


def latency_by_weights(snapshot: Snapshot, forwarded_rps: Floats) -> float:
    """The mean latency if these rates are split off at random, and each site is an M/M/c queue."""
    busy = np.minimum(ratio(snapshot.load_rps(forwarded_rps), snapshot.capacity_rps), 1)
    waiting = [
        queue_length(max(int(workers), 1), float(part)) for workers, part in zip(snapshot.workers, busy, strict=True)
    ]
    return _latency_s(snapshot, forwarded_rps, np.add(busy * snapshot.workers, waiting, dtype=np.float64))


def _latency_s(snapshot: Snapshot, forwarded_rps: Floats, in_flight: Floats) -> float:
    """By Little's law."""
    return float((in_flight.sum() + (forwarded_rps * snapshot.delay_s).sum()) / max(snapshot.demand_rps.sum(), 1e-9))


def _saturated(snapshot: Snapshot, solved_rps: Floats) -> np.ndarray:
    """The sites whose peers are all full, even after the solver's best. A guard there would only swap queues."""
    has_room = snapshot.load_rps(solved_rps) < FULL * snapshot.ramped_rps
    link_has_room = has_room[snapshot.peers] & (solved_rps < FULL * snapshot.link_rps)
    return np.asarray(~link_has_room.any(axis=1))


def compile_all(settings: ControllerSettings) -> None:
    """Decide once for a tiny fleet, so that no live slot waits for the compiler and bad solver options show now."""
    pair, ones = np.array([9.0, 9.0]), np.ones((2, 1))
    counts, peers = np.array([1, 1]), np.array([[1], [0]])
    snapshot = Snapshot(np.array([9.0, 1.0]), pair, pair, counts, counts, peers, 99 * ones, ones / 99, ones)
    for service in ("", *(name.id for name in settings.services)):
        Planner(settings, service).decide(snapshot, Pacer(1.0, 10), deadline_s=1.0)
