"""A site forwards (source), takes others' requests (sink) or does neither (isolated): the paper's Corollary 1."""

import numpy as np
from numpy.typing import NDArray

from edgesteer_controller.problem.data import Ints
from edgesteer_controller.solvers.hh.terms import Objective

Roles = NDArray[np.int8]

ROLE_NAMES = ("source", "sink", "isolated")
SOURCE, SINK, ISOLATED = range(len(ROLE_NAMES))


def roles_of(flows: Ints) -> Roles:
    """The role that each site plays in a plan. One that both sends and takes goes by its balance."""
    sent = flows.sum(axis=1) - flows.sum(axis=0)
    return np.where(sent > 0, SOURCE, np.where(sent < 0, SINK, ISOLATED)).astype(np.int8)


def repair_roles(terms: Objective, roles: Roles) -> Roles:
    """The nearest roles that meet Corollary 1 and leave every site without capacity enough links to sinks."""
    problem = terms.problem
    has_server = problem.capacity_hz > 0
    repaired = np.where(has_server, roles, SOURCE).astype(np.int8)
    for site in np.flatnonzero(~has_server).tolist():
        _open_sinks(terms, repaired, site)
    if SINK not in repaired and SOURCE in repaired and has_server.any():
        repaired[_least_loaded_first(terms, np.flatnonzero(has_server))[0]] = SINK
    return repaired


def _open_sinks(terms: Objective, roles: Roles, site: int) -> None:
    limits = terms.limit[site]
    missing = terms.problem.requests[site] - limits[roles == SINK].sum()
    if missing > 0:
        servers = _least_loaded_first(terms, np.flatnonzero((limits > 0) & (roles != SINK)))
        roles[servers[: np.searchsorted(np.cumsum(limits[servers]), missing) + 1]] = SINK


def _least_loaded_first(terms: Objective, servers: Ints) -> Ints:
    problem = terms.problem
    return servers[np.argsort((problem.requests[servers] + 1) / problem.capacity_hz[servers], kind="stable")]
