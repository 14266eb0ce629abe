"""Charges each forward exactly once.

Agents report running totals for each epoch of their proxy. The checkpoint marks how far each has been charged, and is
saved whole, so neither a lost, late or repeated report nor a killed controller can lose or double a charge. Another
controller's marks are running totals too, and are charged in the same way.
"""

from itertools import dropwhile
from typing import NamedTuple

from edgesteer_common.protocol.messages import MAX_SITES, MAX_UNACKNOWLEDGED_EPOCHS, ServiceReport
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.storage.checkpoint import Checkpoint, Marks, summed

_EPOCHS_KEPT = 2 * MAX_UNACKNOWLEDGED_EPOCHS
_SITES_KEPT = 2 * MAX_SITES

Epochs = dict[str, Marks]
"""One site's marks, the newest epoch last."""


class Charge(NamedTuple):
    cost: float = 0.0
    requests: int = 0
    size_bytes: int = 0

    def plus(self, other: "Charge") -> "Charge":
        return Charge(self.cost + other.cost, self.requests + other.requests, self.size_bytes + other.size_bytes)


def charge(state: Checkpoint, links: Links, site: str, proxy_epoch: str, report: ServiceReport) -> Charge:
    """What is new in the report. A site's first report is free: what it forwarded before was not on these books."""
    reported = {
        epoch: {peer: (each.requests, each.bytes) for peer, each in totals.items() if peer != site}
        for epoch, totals in (*report.unacknowledged.items(), (proxy_epoch, report.totals))
    }
    known = site in state.charged
    epochs = state.charged[site] = state.charged.pop(site, {})  # the last heard last
    total = Charge()
    for epoch, reached in reported.items():
        new = _advance(epochs, epoch, reached, links, site)
        if known:
            total = total.plus(new)
        elif new.requests:
            state.exempt.setdefault(site, {})[epoch] = min(new.cost, 1e18), min(new.requests, 2**62)
    _trim(state, site, newest=proxy_epoch)
    return total


def absorb(state: Checkpoint, other: Checkpoint, links: Links) -> Charge:
    """What `other` has charged, and `state` has not."""
    total = Charge()
    for site, theirs in other.charged.items():
        is_new = site not in state.charged
        ours = state.charged.setdefault(site, {})
        if ours == theirs and site not in state.exempt:
            continue
        if state.abridged or len(ours) >= _EPOCHS_KEPT:
            ours = state.charged[site] = _forgotten(ours, theirs) | ours
        newest = next(reversed(ours if ours and next(reversed(theirs), None) in ours else theirs), "")
        for epoch, reached in theirs.items():
            cost, requests = _reconciled(state, other, site, epoch, is_new)
            new = _advance(ours, epoch, reached, links, site)
            total = total.plus(Charge(max(new.cost + cost, 0.0), max(new.requests + requests, 0)))
        _trim(state, site, newest)
    return total


def _reconciled(state: Checkpoint, other: Checkpoint, site: str, epoch: str, is_new: bool) -> tuple[float, int]:
    """Forwards stay free only if they came before both sets of books. Returns by how much that changes the charge."""
    ours, theirs = (each.exempt.get(site, {}).get(epoch, (0.0, 0)) for each in (state, other))
    if ours == theirs or not (is_new or (theirs[1] < ours[1] and not other.abridged)):
        return 0.0, 0
    state.exempt.setdefault(site, {})[epoch] = theirs
    return ours[0] - theirs[0], ours[1] - theirs[1]


def _trim(state: Checkpoint, site: str, newest: str) -> None:
    epochs = state.charged[site]
    if newest in epochs:
        epochs[newest] = epochs.pop(newest)
    while len(epochs) > _EPOCHS_KEPT:
        del epochs[oldest := next(iter(epochs))]
        state.exempt.get(site, {}).pop(oldest, None)
    if len(state.charged) > _SITES_KEPT:
        del state.charged[oldest := next(iter(state.charged))]
        state.exempt.pop(oldest, None)


def _forgotten(ours: Epochs, theirs: Epochs) -> Epochs:
    """Their epochs from before any that we know. We have dropped some marks, so these were charged long ago."""
    since = set(dropwhile(lambda epoch: epoch not in ours, theirs))
    return {epoch: dict(marks) for epoch, marks in theirs.items() if epoch not in since}


def _advance(epochs: Epochs, epoch: str, reached: Marks, links: Links, site: str) -> Charge:
    marks = epochs.get(epoch, {})
    new = (_advance_sum if site in marks or site in reached else _advance_peers)(marks, reached, links, site)
    if marks:
        epochs[epoch] = marks
    return new


def _advance_peers(marks: Marks, reached: Marks, links: Links, site: str) -> Charge:
    new = Charge()
    for peer, (requests, size_bytes) in reached.items():
        marked = marks.get(peer, (0, 0))
        more = max(requests - marked[0], 0), max(size_bytes - marked[1], 0)
        if any(more):
            marks[peer] = marked[0] + more[0], marked[1] + more[1]
            new = new.plus(Charge(links.between(site, peer).charge(*more), *more))
    return new


def _advance_sum(marks: Marks, reached: Marks, links: Links, site: str) -> Charge:
    """Where one side has only the sum over peers, what is new costs as much as the epoch's forwards did on average."""
    before, after = summed(marks), summed(reached)
    if after <= before:
        return Charge()
    requests, size_bytes = after[0] - before[0], max(after[1] - before[1], 0)
    by_peer, sums = (marks, before) if site in reached and marks else (reached, after)
    shares = {peer: (mark[0] / max(sums[0], 1), mark[1] / max(sums[1], 1)) for peer, mark in by_peer.items()}
    cost = sum(links.between(site, peer).charge(requests * a, size_bytes * b) for peer, (a, b) in shares.items())
    marks.clear()
    marks.update(reached)
    return Charge(cost, requests, size_bytes)
