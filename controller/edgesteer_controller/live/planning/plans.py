"""From a decision to each site's plan, with a last check of what must never be sent."""

from collections.abc import Mapping
from typing import NamedTuple

from edgesteer_common.protocol.messages import Mode, Peer, WindowPlan
from edgesteer_controller.live.estimation.estimator import Estimate
from edgesteer_controller.live.estimation.site_state import SiteState
from edgesteer_controller.live.estimation.snapshot import by_row
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.planning.decision import NO_GUARD, Decision


class Orders(NamedTuple):
    """The fields of a plan that say what to do."""

    mode: Mode
    peers: dict[str, Peer]
    local_share: float
    unguarded_share: float
    guard: int | None = None


def orders(
    sites_heard: Mapping[str, SiteState], estimate: Estimate, decision: Decision, links: Links, mode: Mode
) -> dict[str, Orders]:
    """For each site whose agent is there to read them."""
    snapshot = estimate.snapshot
    failover_weights = by_row(snapshot.capacity_rps[snapshot.peers] * (snapshot.link_rps > 0)).round(4).tolist()
    shares = decision.shares.round(6).tolist()
    windows = [field.tolist() for field in decision.windows or ()]
    if not ((decision.shares >= 0) & (decision.shares <= 1 + 1e-9)).all():
        raise RuntimeError("some shares are not between 0 and 1")
    advertised = {site: site_state.part.address for site, site_state in sites_heard.items() if site_state.part.address}
    result: dict[str, Orders] = {}
    for row, site in enumerate(estimate.sites):
        if estimate.statuses[site] in ("silent", "lost", "left"):
            continue
        names = sites_heard[site].peers
        if barred := links.barred(site).intersection(names):
            raise RuntimeError(f"the plan for {site} names {barred}, which it must not use")
        addresses = advertised | moved if (moved := _moved(links, site)) else advertised
        guard = None if decision.guards[row] == NO_GUARD else int(decision.guards[row])
        columns = [[addresses[name] for name in names], shares[row], failover_weights[row]]
        if guard is not None and snapshot.has_windows[row]:
            columns.append(map(WindowPlan, *(field[row] for field in windows)))
        peers = dict(zip(names, map(Peer, *columns), strict=True))
        if estimate.statuses[site] == "drained" and mode != "shadow":
            result[site] = Orders("drain", peers, 0.0, 0.0, guard)
        elif mode == "pause":
            result[site] = Orders(mode, peers, 1.0, 1.0)
        else:
            result[site] = Orders(
                mode, peers, float(decision.local_share[row]), float(decision.unguarded_share[row]), guard
            )
    return result


def _moved(links: Links, site: str) -> dict[str, str]:
    """The peers that `site` reaches at another address than they advertise."""
    return {peer: str(terms.address) for peer, terms in links.special(site).items() if terms.address}
