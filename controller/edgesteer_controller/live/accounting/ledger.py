"""Charges each forward exactly once.

Agents report running totals for each run of their proxy. The checkpoint marks how far each has been charged, and is
saved whole, so neither a lost, late or repeated report nor a killed controller can lose or double a charge.
"""

from collections.abc import Mapping
from typing import NamedTuple

from edgesteer_common.protocol.messages import MAX_SITES, MAX_UNACKNOWLEDGED_EPOCHS, ServiceReport, Totals
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.storage.checkpoint import Checkpoint, Marks

_EPOCHS_KEPT = 2 * MAX_UNACKNOWLEDGED_EPOCHS
_SITES_KEPT = 2 * MAX_SITES


class Charge(NamedTuple):
    cost: float = 0.0
    requests: int = 0
    size_bytes: int = 0

    def plus(self, other: "Charge") -> "Charge":
        return Charge(self.cost + other.cost, self.requests + other.requests, self.size_bytes + other.size_bytes)


def charge(state: Checkpoint, links: Links, site: str, proxy_epoch: str, report: ServiceReport) -> Charge:
    """What is new in the report. A site's first report is free: what it forwarded before was not on these books."""
    known = site in state.charged
    epochs = state.charged[site] = state.charged.pop(site, {})  # the newest last
    total = Charge()
    for epoch, totals in (*report.unacknowledged.items(), (proxy_epoch, report.totals)):
        marks = epochs.pop(epoch, {})
        total = total.plus(_advance(marks, totals, links, site))
        if marks:
            epochs[epoch] = marks
    while len(epochs) > _EPOCHS_KEPT:
        del epochs[next(iter(epochs))]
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
