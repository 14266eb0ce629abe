"""The check that every plan passes before it leaves. It shares no code with the solvers or the models."""

import numpy as np
from numpy.typing import ArrayLike

from edgesteer_controller.compiled import kernel
from edgesteer_controller.problem.data import QUEUE, Ints, Packed, Problem

FEASIBLE, _NEGATIVE, _NO_SERVER, _BARRED, _OVER_BANDWIDTH, _WRONG_SUM = range(6)
_FAULTS = {
    _NEGATIVE: "site {site} sends a negative number of requests to site {server}",
    _NO_SERVER: "site {site} sends requests to site {server}, which has no capacity",
    _BARRED: "site {site} sends requests to site {server} over a barred link",
    _OVER_BANDWIDTH: "site {site} sends site {server} more than the link's bandwidth carries",
    _WRONG_SUM: "the flows from site {site} do not add up to its requests",
}


class InfeasiblePlan(RuntimeError):
    """A plan breaks a rule of its problem. From a solver, that is our mistake and not the user's."""


def check_plan(problem: Problem, flows: ArrayLike) -> None:
    """Raise `InfeasiblePlan` unless `flows` serves every request, once, in a way that the problem allows."""
    matrix = np.asarray(flows)
    if matrix.shape != problem.link_cost.shape or matrix.dtype.kind not in "iu":
        raise InfeasiblePlan(f"the flows are not {problem.sites} rows of {problem.sites} whole numbers")
    fault, site, server = first_fault(problem.packed, np.ascontiguousarray(matrix, np.int64))
    if fault != FEASIBLE:
        raise InfeasiblePlan(_FAULTS[fault].format(site=site, server=server))


@kernel
def first_fault(problem: Packed, flows: Ints) -> tuple[int, int, int]:
    """What is wrong, or `FEASIBLE`, and on which link, for flows of the right shape."""
    for site in range(len(flows)):
        unsent = problem.requests[site]
        for server in range(len(flows)):
            flow = flows[site, server]
            if flow == 0:
                continue
            if flow < 0:
                return _NEGATIVE, site, server
            if flow > unsent:
                return _WRONG_SUM, site, server
            unsent -= flow
            if problem.capacity_hz[server] == 0:
                return _NO_SERVER, site, server
            if site == server:
                continue
            room_bits = problem.bandwidth_bps[site, server] * problem.slot_s
            if room_bits == 0:
                return _BARRED, site, server
            if problem.model == QUEUE and flow * problem.request_bits > room_bits * (1 + 1e-13):
                return _OVER_BANDWIDTH, site, server
        if unsent:
            return _WRONG_SUM, site, site
    return FEASIBLE, 0, 0
