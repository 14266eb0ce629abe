"""A plan under work, for fixed roles: what each source sends to each sink. The rest of its requests stay home."""

from typing import NamedTuple

import numpy as np

from edgesteer_controller.compiled import step
from edgesteer_controller.problem.data import Floats, Ints
from edgesteer_controller.solvers.hh.roles import SINK, SOURCE, Roles
from edgesteer_controller.solvers.hh.terms import Objective

LIMIT, LINEAR, SQUARE = range(3)


class Draft(NamedTuple):
    """Row `r` is site `sources[r]` and column `c` is site `sinks[c]`. `loads` is by site, as last counted.

    `links[r, c]` holds the link's `LIMIT`, `LINEAR` and `SQUARE`, as in `Objective`.
    """

    sources: Ints
    sinks: Ints
    links: Floats
    flows: Ints
    loads: Ints


def empty_draft(terms: Objective, roles: Roles) -> Draft:
    sources, sinks = np.flatnonzero(roles == SOURCE), np.flatnonzero(roles == SINK)
    links = np.empty((len(sources), len(sinks), 3))
    for part, values in ((LIMIT, terms.limit), (LINEAR, terms.linear), (SQUARE, terms.square)):
        links[:, :, part] = values[sources[:, None], sinks]
    return Draft(sources, sinks, links, np.zeros(links.shape[:2], np.int64), terms.problem.requests.copy())


@step
def count_loads(requests: Ints, draft: Draft) -> None:
    """Bring `loads` in line with `flows`. A source that sends too much has a negative load."""
    for site in range(len(requests)):
        draft.loads[site] = requests[site]
    for row in range(len(draft.sources)):
        for column in range(len(draft.sinks)):
            draft.loads[draft.sources[row]] -= draft.flows[row, column]
            draft.loads[draft.sinks[column]] += draft.flows[row, column]


@step
def link_change(links: Floats, row: int, column: int, flow: int, extra: int) -> float:
    """What `extra` more requests, or fewer if negative, add to a link that carries `flow`."""
    change: float = extra * (links[row, column, LINEAR] + links[row, column, SQUARE] * (2 * flow + extra))
    return change
