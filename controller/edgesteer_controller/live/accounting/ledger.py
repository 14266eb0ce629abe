"""Charges each forward exactly once.

Agents report running totals for each run of their proxy. The checkpoint marks how far each has been charged, and is
saved whole, so neither a lost, late or repeated report nor a killed controller can lose or double a charge.
"""

from collections.abc import Mapping
from typing import NamedTuple

from edgesteer_common.protocol.messages import MAX_EARLIER_RUNS, MAX_SITES, ServiceReport, Totals
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.storage.checkpoint import Checkpoint, Marks

_RUNS_KEPT = 2 * MAX_EARLIER_RUNS
_SITES_KEPT = 2 * MAX_SITES


class Charge(NamedTuple):
    cost: float = 0.0
    requests: int = 0
    size_bytes: int = 0

    def plus(self, other: "Charge") -> "Charge":
        return Charge(self.cost + other.cost, self.requests + other.requests, self.size_bytes + other.size_bytes)


def charge(state: Checkpoint, links: Links, site: str, run: str, report: ServiceReport) -> Charge:
    """What is new in the report. A site's first report is free: what it forwarded before was not on these books."""
    known = site in state.charged
    runs = state.charged[site] = state.charged.pop(site, {})  # the newest last
    total = Charge()
    for each_run, totals in (*report.earlier.items(), (run, report.totals)):
        marks = runs.pop(each_run, {})
        total = total.plus(_advance(marks, totals, links, site))
        if marks:
            runs[each_run] = marks
    while len(runs) > _RUNS_KEPT:
        del runs[next(iter(runs))]
    if len(state.charged) > _SITES_KEPT:
        del state.charged[next(iter(state.charged))]
    return total if known else Charge()


def _advance(marks: Marks, totals: Mapping[str, Totals], links: Links, site: str) -> Charge:
    new = Charge()
    for peer, total in totals.items():
        requests, size_bytes = marks.get(peer, (0, 0))
        more = max(total.requests - requests, 0), max(total.bytes - size_bytes, 0)
        if peer != site and any(more):
            marks[peer] = requests + more[0], size_bytes + more[1]
            new = new.plus(Charge(links.between(site, peer).charge(*more), *more))
    return new
