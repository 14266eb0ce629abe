"""The solver's part: the fleet as a slot problem, and its answer as rates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from edgesteer_controller.live.estimation.snapshot import Snapshot, ratio
from edgesteer_controller.problem.data import Floats, Problem, Solution
from edgesteer_controller.solvers.interface import solve

FULL = 0.96
"""The utilisation past which a site is sent no more. A forecast is no more exact than the rest."""

_REQUESTS_PER_SITE = 400  # the problem's slot is stretched to this many, since its requests are whole
_MAX_STRETCH_S = 1e4


class Flows(NamedTuple):
    forwarded_rps: Floats
    problem: Problem


class FlowSolver:
    """Solves slot after slot, each time starting from the last answer."""

    def __init__(self, solver: str, options: Mapping[str, Any]) -> None:
        self._solver = solver
        self._options = options
        self._last: Solution | None = None

    def solve(self, snapshot: Snapshot, penalty_s: Floats, deadline_s: float) -> Flows:
        """What each link should carry for the least total delay, if each request on it counts `penalty_s` more."""
        problem = _problem(snapshot, penalty_s)
        self._last = solve(problem, self._solver, deadline_s=deadline_s, warm_start=self._last, options=self._options)
        flows = np.take_along_axis(self._last.flows, snapshot.peers, axis=1) * (snapshot.link_rps > 0)
        forwarded_rps = flows * ratio(snapshot.demand_rps, problem.requests.astype(np.float64))[:, None]
        return Flows(_within_limits(snapshot, forwarded_rps), problem)


def _within_limits(snapshot: Snapshot, forwarded_rps: Floats) -> Floats:
    """Cut what an uplink cannot carry, and what goes to a full site: an excess should be refused where it arises."""
    carried = np.minimum(ratio(snapshot.uplink_rps, forwarded_rps.sum(axis=1)), 1)
    forwarded_rps = forwarded_rps * carried[:, None]
    has_server = (snapshot.capacity_rps > 0)[:, None]
    optional_rps = snapshot.inbound_rps(forwarded_rps * has_server)
    excess_rps = np.clip(snapshot.load_rps(forwarded_rps) - FULL * snapshot.ramped_rps, 0, optional_rps)
    return forwarded_rps * (1 - ratio(excess_rps, optional_rps)[snapshot.peers] * has_server)


def _problem(snapshot: Snapshot, penalty_s: Floats) -> Problem:
    """One request is one cycle and one bit, so capacities and bandwidths are in requests a second."""
    sites = len(snapshot.peers)
    slot_s = min(_REQUESTS_PER_SITE * sites / max(snapshot.demand_rps.sum(), 1e-9), _MAX_STRETCH_S)
    link_rps = snapshot.link_rps
    requests = np.rint(snapshot.demand_rps * slot_s)
    requests = np.where(
        snapshot.ramped_rps > 0, requests, np.minimum(requests, np.floor(link_rps * slot_s).sum(axis=1))
    )
    rows, columns = np.nonzero(link_rps)

    def square(links: Floats) -> Floats:
        matrix = np.zeros((sites, sites))
        matrix[rows, snapshot.peers[rows, columns]] = links[rows, columns]
        return matrix

    return Problem(
        "queue",
        requests,
        snapshot.ramped_rps,
        square(link_rps),
        square(penalty_s),
        cycles_per_request=1,
        request_bits=1,
        v=max(requests.sum(), 1),
        backlog=1,
        rtt_s=square(np.maximum(snapshot.delay_s - ratio(np.ones(1), link_rps), 0)),
        workers=np.maximum(snapshot.workers, 1),
        slot_s=slot_s,
    )
