"""A check on predicted roles. Where links are barred or narrow, one wrong role can leave a site saturated."""

import numpy as np

from edgesteer_controller.problem.data import Floats, Ints
from edgesteer_controller.solvers.hh.descent import margins
from edgesteer_controller.solvers.hh.harmony import Candidate, HarmonySearch
from edgesteer_controller.solvers.hh.roles import SINK, SOURCE, Roles, repair_roles
from edgesteer_controller.solvers.hh.terms import Objective


def corrected(harmony: HarmonySearch, roles: Roles, found: Candidate, tries: int) -> Candidate:
    """Try the most valuable links that the roles rule out, one at a time, and keep those that lower the objective."""
    tried = np.eye(len(roles), dtype=np.bool_)
    for _ in range(tries):
        if harmony.out_of_time:
            break
        ruled_out = ~((roles == SOURCE)[:, None] & (roles == SINK))
        gains = np.where(ruled_out & ~tried, _gains(harmony.terms, found.flows), 0)
        site, server = np.unravel_index(gains.argmax(), gains.shape)
        # Three roles always leave some gain. Only one above a whole request's share of the objective is a fault.
        if gains[site, server] <= found.objective / max(found.flows.sum(), 1):
            break
        tried[site, (roles == SINK) & (roles[site] == SINK)] = tried[site, server] = True
        other_roles = roles.copy()
        other_roles[site], other_roles[server] = SOURCE, SINK
        other_roles = repair_roles(harmony.terms, other_roles)
        other = harmony.best_flows(other_roles, found.flows)
        if other.objective < found.objective:
            roles, found = other_roles, other
    return found


def _gains(terms: Objective, flows: Ints) -> Floats:
    """What each site would gain by sending one of the requests that it keeps to each server."""
    saves, adds = margins(terms, flows.sum(axis=0))
    gains = saves[:, None] - adds - terms.linear - terms.square * (2 * flows + 1)
    return np.where((flows < terms.limit) & (flows.diagonal() > 0)[:, None], gains, 0.0)
