"""Says in plain words why the plan changed. Small corrections, which come every slot, do not count as a change."""

from collections.abc import Mapping

from edgesteer_controller.live.view import BudgetView, SiteStatus, SiteView

_SHARE_CHANGE = 0.05
_NOTABLE_RPS = 0.5
_STATUS_NEWS: dict[SiteStatus, str] = {
    "up": "{} is serving",
    "down": "the service at {} is down",
    "failing": "the service at {} fails requests that others serve",
    "absent": "{} has no such service",
    "drained": "{} is drained",
    "silent": "the agent at {} is silent, but its proxy answers",
    "lost": "{} is out of reach",
    "left": "{} has left",
}
_MODE_NEWS = {
    "steer": "steering is on",
    "pause": "steering is paused",
    "shadow": "in shadow mode, so nothing is applied",
}


class Narrator:
    """Compares each slot with the one that it last spoke of."""

    def __init__(self) -> None:
        self.reason = "waiting for the first reports"
        self._sites: dict[str, SiteView] = {}
        self._mode = ""
        self._over = self._saturated = False
        self._price_s = 0.0

    def has_news(self, sites: list[SiteView], mode: str, budget: BudgetView, saturated: bool) -> bool:
        """If so, `reason` has it."""
        now = {site.id: site for site in sites}
        moved = max(sites, key=self._movement)
        causes = [*self._turns(mode, budget, saturated), *self._status_changes(sites)]
        if not causes and self._movement(moved) < _SHARE_CHANGE:
            return False
        causes = causes or [self._drift(moved, now, budget)]
        more = f" (and {len(causes) - 3} more changes)" if len(causes) > 3 else ""
        self.reason = "; ".join(causes[:3]) + more + ("" if mode == "pause" else f": {_effect(moved, now)}")
        self._sites, self._mode, self._saturated = now, mode, saturated
        self._over, self._price_s = budget.over, budget.price_s
        return True

    def _movement(self, site: SiteView) -> float:
        """The share of its requests that now goes elsewhere than before."""
        before = self._sites.get(site.id)
        old = {flow.to: flow.planned_share for flow in before.flows} if before else {}
        new = {flow.to: flow.planned_share for flow in site.flows}
        moved = sum(abs(new.get(peer, 0) - old.get(peer, 0)) for peer in old.keys() | new.keys())
        return moved if moved * max(site.forecast_rps, before.forecast_rps if before else 0) >= _NOTABLE_RPS else 0.0

    def _turns(self, mode: str, budget: BudgetView, saturated: bool) -> list[str]:
        turns = [_MODE_NEWS[mode]] if mode != self._mode else []
        if budget.over != self._over:
            over = f"over the budget of {budget.per_s or 0:.3g}/s (serving everyone takes {budget.least_per_s:.3g}/s)"
            turns.append(over if budget.over else "back within budget")
        if saturated != self._saturated:
            turns.append(
                "some requests have no room anywhere and are refused" if saturated else "there is room for all again"
            )
        return turns

    def _status_changes(self, sites: list[SiteView]) -> list[str]:
        changed = [site for site in sites if site.id not in self._sites or self._sites[site.id].status != site.status]
        if not self._sites:
            return [f"{len(sites)} site{'s' * (len(sites) != 1)} reporting"]
        return [_STATUS_NEWS[site.status].format(site.name) for site in changed]

    def _drift(self, moved: SiteView, now: Mapping[str, SiteView], budget: BudgetView) -> str:
        """The largest change among the things that bear on `moved`."""
        before = self._sites[moved.id]
        causes = [(0.02, "the estimates have settled")]
        if budget.price_s != self._price_s:
            size = abs(budget.price_s - self._price_s) / max(budget.price_s, self._price_s)
            causes.append((size / 3, f"the budget is {'tighter' if budget.price_s > self._price_s else 'looser'}"))
        was_up = {flow.to: flow.up for flow in before.flows}
        for flow in moved.flows:
            if flow.to in now and flow.up != was_up.get(flow.to, True):
                causes.append(
                    (2, f"the link from {moved.name} to {now[flow.to].name} is {'up' if flow.up else 'down'}")
                )
        for site in (moved, *(now[flow.to] for flow in moved.flows if flow.to in now)):
            old, nearness = self._sites[site.id], 1.0 if site is moved else 0.7
            scale = max(site.capacity_rps, old.capacity_rps, site.forecast_rps, 1e-9) / nearness
            for what, was, has in (
                ("demand", old.forecast_rps, site.forecast_rps),
                ("capacity", old.capacity_rps, site.capacity_rps),
            ):
                verb = "rose" if has > was else "fell"
                causes.append((abs(has - was) / scale, f"{what} at {site.name} {verb} from {was:.0f} to {has:.0f}/s"))
        return max(causes)[1]


def _effect(site: SiteView, sites: Mapping[str, SiteView]) -> str:
    flows = sorted((flow for flow in site.flows if flow.planned_share >= 0.005), key=lambda flow: -flow.planned_share)
    if not flows:
        return f"{site.name} forwards next to nothing"
    where = ", ".join(f"{flow.planned_share:.0%} to {sites[flow.to].name}" for flow in flows[:3])
    guard = f", with its guard at {site.guard} in flight" if site.guard is not None else ""
    return f"{site.name} forwards {where}{' and more' if len(flows) > 3 else ''}{guard}"
