"""Is the fleet well? One answer, for the dashboard and for `edgesteer status`."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Set
from importlib.metadata import version
from typing import get_args

from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.status.shapes import Concern, ControllerView, Level, State
from edgesteer_controller.live.status.words import amount, listed
from edgesteer_controller.live.view import ServiceView, SiteView

RELEASE = version("edgesteer")
_STALE_SLOTS = 2
_STALE_MARGIN_S = 2.0
_FAILING_SHARE = 0.01
_UNWELL: tuple[tuple[str, Level, str], ...] = (
    ("lost", "trouble", "no contact with {}"),
    ("down", "warning", "the service is down at {}"),
    ("failing", "warning", "the service answers with errors at {}"),
    ("silent", "warning", "the agent is silent at {}"),
    ("left", "warning", "the agent was stopped at {}"),
)


def state_of(controller: Controller, history_trouble: str | None) -> State:
    views, slot_s = controller.views, float(controller.settings.slot)
    slot_age_s = time.monotonic() - controller.ticked_at
    own = ControllerView(
        release=RELEASE,
        ready=controller.is_ready,
        broker_connected=controller.session.connected,
        slot_s=slot_s,
        slots=controller.slots,
        missed_slots=controller.missed_slots,
        slot_age_s=slot_age_s,
        stale=controller.slots > 0 and slot_age_s > _STALE_SLOTS * slot_s + _STALE_MARGIN_S,
        solver=controller.settings.solver,
    )
    concerns = list(_own_concerns(controller, own, history_trouble))
    if own.broker_connected:  # without it every site looks lost, and that would hide the cause
        for view in views:
            prefix = f"{view.name}: " if len(views) > 1 else ""
            concerns += [Concern(level, prefix + text) for level, text in _service_concerns(view)]
    concerns.sort(key=lambda concern: get_args(Level).index(concern.level))
    gravest = concerns[0].level if concerns else "note"
    return State("well" if gravest == "note" else gravest, concerns, own, views)


def is_heard(site: SiteView) -> bool:
    return site.status not in ("silent", "lost", "left")


def expects_plan(view: ServiceView, site: SiteView) -> bool:
    return view.leading and view.mode != "shadow" and is_heard(site)


def _own_concerns(controller: Controller, own: ControllerView, history_trouble: str | None) -> Iterator[Concern]:
    if not own.broker_connected:
        cause = controller.session.trouble or "the broker is not connected"
        yield Concern("trouble", f"no plans go out, and each site fends for itself: {cause}")
    if not controller.compiled:
        yield Concern("warning", "the solver is loading, or being compiled")
    elif own.broker_connected and not controller.views:
        yield Concern("warning", "no site has reported yet")
    if own.stale:
        yield Concern("trouble", f"the last slot ended {own.slot_age_s:.0f} s ago")
    for trouble in filter(
        None, (controller.store.database.trouble, history_trouble, *controller.echoes.troubles.values())
    ):
        yield Concern("warning", trouble)


def _service_concerns(view: ServiceView) -> Iterator[tuple[Level, str]]:
    def where(level: Level, text: str, holds: Callable[[SiteView], object]) -> Iterator[tuple[Level, str]]:
        if names := [site.name for site in view.sites if holds(site)]:
            yield level, text.format(listed(names))

    if not view.sites:
        yield "warning", "no site has reported yet"
    yield from where("trouble", "requests fail at {}", lambda site: site.failed_rps > _FAILING_SHARE * site.arrival_rps)
    for status, level, text in _UNWELL:
        if names := [site.name for site in view.sites if site.status == status and not site.drained]:
            yield level, text.format(listed(names))
    if view.missing:
        yield "trouble", f"no contact with {listed(view.missing)} for a long time. Drain a site that is gone for good"
    advertised = Counter(site.address for site in view.sites if site.address and is_heard(site))
    yield from where(
        "trouble",
        "{} advertise the same address, so forwards may reach the wrong site",
        lambda site: is_heard(site) and site.address and advertised[site.address] > 1,
    )
    serving = {site.id for site in view.sites if site.status == "up"}
    yield from where("warning", "no peer can be reached from {}", lambda site: _is_cut_off(site, serving))
    ejected = {flow.to for site in view.sites if is_heard(site) for flow in site.flows if flow.ejected}
    yield from where("warning", "other sites' requests fail at {}", lambda site: site.id in ejected & serving)
    yield from where(
        "warning", "the plan is not applied at {}", lambda site: expects_plan(view, site) and not site.plan_applied
    )
    yield from where("warning", "more work than capacity at {}", lambda site: _is_saturated(view, site))
    if view.budget.over:
        least = f"serving everyone takes {amount(view.budget.least_per_s)}/s"
        shadow = view.mode == "shadow"
        yield ("note", f"would be over budget; {least}") if shadow else ("warning", f"over budget; {least}")
    yield from where("note", "drained for maintenance: {}", lambda site: site.drained)
    if view.mode == "pause":
        yield "note", "steering is paused"
    if not view.leading and view.sites:
        yield "note", "this controller stands by"


def _is_saturated(view: ServiceView, site: SiteView) -> bool:
    """By the forecast, which is steadier than one slot's count, and after what the plan in force takes away."""
    forwarded = sum(flow.planned_share for flow in site.flows) if view.mode == "steer" else 0
    can_tell = view.leading or view.mode != "steer"
    return can_tell and site.status == "up" and site.forecast_rps * (1 - forwarded) > site.capacity_rps > 0


def _is_cut_off(site: SiteView, serving: Set[str]) -> bool:
    return is_heard(site) and not site.open_links and any(flow.to in serving and not flow.up for flow in site.flows)
