"""Whether a site can be drained with no failed request."""

from collections.abc import Mapping, Set

from edgesteer_controller.live.service import ServiceLoop
from edgesteer_controller.live.status.words import amount
from edgesteer_controller.web.health import is_heard


def drain_risk(loop: ServiceLoop, site: str) -> str | None:
    """Why requests for this service could fail, if they could."""
    if loop.view is None:
        return "the controller has not measured the fleet yet" if site in loop.sites_heard else None
    sites = {each.id: each for each in loop.view.sites}
    serving = {each.id for each in sites.values() if each.capacity_rps > 0} - loop.state.drained
    if site not in serving:
        return None
    serving.remove(site)
    if not serving:
        return f"{sites[site].name} is the last site that serves it"
    targets = {origin: site_state.open_peers for origin, site_state in loop.sites_heard.items() if origin in sites}
    for origin, peers in targets.items():
        relies_on_it = origin == site or (origin not in serving and is_heard(sites[origin]) and site in peers)
        if relies_on_it and not peers & serving:
            return f"{sites[origin].name} would have no open link to a site that serves it"
    for who, group in (
        ("the other sites", sites.keys()),
        ("the sites that it reaches", _reach(site, targets, serving)),
    ):
        demand_rps = sum(sites[each].forecast_rps for each in group)
        if demand_rps > (capacity_rps := sum(sites[each].capacity_rps for each in group & serving)):
            return f"{who} can serve {amount(capacity_rps)}/s, and demand is {amount(demand_rps)}/s"
    return None


def _reach(site: str, targets: Mapping[str, Set[str]], serving: Set[str]) -> set[str]:
    """The site, its peers, and theirs in turn, since a peer can make room by forwarding its own requests."""
    found, fresh = {site}, [site]
    while fresh:
        more = (targets.get(fresh.pop(), set()) & serving) - found
        found |= more
        fresh += more
    return found
