"""Turn any flows into a feasible plan, for when time runs out."""

import numpy as np

from edgesteer_controller.compiled import kernel
from edgesteer_controller.problem.data import Ints, Packed
from edgesteer_controller.problem.model import link_limit


@kernel
def repair(problem: Packed, flows: Ints) -> Ints:
    """Keep each site's shares as far as the links allow. The rest goes to its own server, or else the next ones."""
    sites = len(flows)
    plan = np.zeros((sites, sites), np.int64)
    for site in range(sites):
        unsent = problem.requests[site]
        given = 0.0
        for server in range(sites):
            given += max(flows[site, server], 0)
        scale = unsent / given
        for server in range(sites):
            if flows[site, server] > 0:
                wanted = min(int(flows[site, server] * scale + 0.5), unsent)
                plan[site, server] = min(wanted, link_limit(problem, site, server))
                unsent -= plan[site, server]
        server = site
        while unsent > 0 and server < site + sites:
            extra = min(unsent, link_limit(problem, site, server % sites) - plan[site, server % sites])
            plan[site, server % sites] += extra
            unsent -= extra
            server += 1
    return plan
