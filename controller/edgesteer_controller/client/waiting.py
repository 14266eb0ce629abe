"""Waits until a drained site's services can be stopped."""

import time
from collections.abc import Callable, Iterator, Mapping

from edgesteer_common.names import name_id
from edgesteer_controller.client.client import ApiClient, Unreachable
from edgesteer_controller.live.status.shapes import State
from edgesteer_controller.live.view import ServiceView, SiteView

_POLL_S = 0.25
_QUIET_S = 2.0  # a peer that gets no plan goes by its health checks, and those have failed by then


def services_with_sessions(state: State, name: str) -> list[str]:
    return [view.name for view, site in _parts(state, name) if site.sticky]


def wait_until_idle(
    client: ApiClient, site: str, seq: Mapping[str, int], timeout_s: float, quiet_s: float, tell: Callable[[str], None]
) -> str | None:
    """What still stands in the way when the time is up, or None. `seq` has the last slot before the drain.

    The site is idle once nothing has stood in the way for `quiet_s`.
    """
    deadline, quiet_since, told = time.monotonic() + timeout_s, None, None
    while True:
        try:
            obstacle = next(obstacles(client.state(), site, seq), None)
        except Unreachable:
            obstacle = "the controller does not answer"
        now = time.monotonic()
        quiet_since = None if obstacle else quiet_since or now
        if quiet_since and now - quiet_since >= max(quiet_s, _QUIET_S):
            return None
        if obstacle and now >= deadline:
            return obstacle
        if obstacle and obstacle != told:
            tell(told := obstacle)
        time.sleep(_POLL_S)


def obstacles(state: State, name: str, seq: Mapping[str, int]) -> Iterator[str]:
    if state.controller.stale or not state.controller.ready:
        yield "the controller has no fresh reports"
    if not (parts := _parts(state, name)):
        yield "the site's agent is not heard"
    for view, site in parts:
        if obstacle := _obstacle(view, site, seq.get(view.id, 0)):
            yield obstacle


def _parts(state: State, name: str) -> list[tuple[ServiceView, SiteView]]:
    return [(view, site) for view in state.services for site in view.sites if site.id in (name_id(name), name)]


def _obstacle(view: ServiceView, site: SiteView, seq: int) -> str | None:
    if site.status == "left":
        return None
    if site.status in ("silent", "lost"):
        return "the site's agent is not heard"
    if site.plan_error:
        return f"the plan for {view.name} is not applied: {site.plan_error}"
    if not (site.drained and site.plan_applied and site.plan_seq > seq):
        return f"the plan for {view.name} has not reached the site"
    if site.in_flight:
        return f"{view.name} has {site.in_flight} in flight"
    if site.served_rps and site.sticky:
        return f"{view.name} still has sessions there, which stopping it would cut"
    return f"{view.name} still gets requests" if site.served_rps else None
