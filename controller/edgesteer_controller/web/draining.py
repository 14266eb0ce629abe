"""Whether a site can be drained with no failed request."""

from collections.abc import Set

from edgesteer_controller.live.view import ServiceView, SiteView
from edgesteer_controller.operating.words import amount
from edgesteer_controller.web.health import is_heard


def drain_risk(view: ServiceView, site: str, drained: Set[str]) -> str | None:
    """Why requests for this service would fail, if they would. `drained` may be newer than the view."""
    serving = {each.id: each for each in view.sites if each.capacity_rps > 0 and each.id not in drained}
    if (leaving := serving.pop(site, None)) is None:
        return None
    if not serving:
        return f"{leaving.name} is the last site that serves it"

    def targets(origin: SiteView) -> set[str]:
        return {flow.to for flow in origin.flows if flow.up}

    for origin in view.sites:
        relies_on_it = origin is leaving or (origin.id not in serving and is_heard(origin) and site in targets(origin))
        if relies_on_it and not targets(origin) & serving.keys():
            return f"{origin.name} would have no open link to a site that serves it"
    demand_rps = sum(each.forecast_rps for each in view.sites)
    if demand_rps > (capacity_rps := sum(each.capacity_rps for each in serving.values())):
        return f"the other sites can serve {amount(capacity_rps)}/s, and demand is {amount(demand_rps)}/s"
    return None
