"""What an operator can change. Each change is checked, made between two slots, saved and logged."""

import logging
from collections.abc import Callable, Mapping

from edgesteer_common.config.values import Duration, Rate
from edgesteer_controller.live.accounting import changes
from edgesteer_controller.live.core import Core
from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.service import ServiceLoop
from edgesteer_controller.live.status.shapes import Change
from edgesteer_controller.live.status.words import budget_terms, listed
from edgesteer_controller.web.draining import drain_risk
from edgesteer_controller.web.refusal import Refusal, find

log = logging.getLogger(__name__)

_Select = Callable[[Core], list[ServiceLoop]]
_Apply = Callable[[list[ServiceLoop]], str]


class Operations:
    """`caller` is named in the log."""

    def __init__(self, controller: Controller, caller: str) -> None:
        self._controller = controller
        self._caller = caller

    def drain(self, name: str, force: bool) -> Change:
        def apply(loops: list[ServiceLoop]) -> str:
            self._refuse_in_shadow()
            site = find("site", name, sites := _site_names(loops))
            for loop in loops:
                if not force and (risk := drain_risk(loop, site)):
                    raise Refusal(
                        409, f"requests for {loop.state.name} could fail: {risk}. To drain anyway, use --force."
                    )
            for loop in loops:
                changes.set_drained(loop.state, site, True)
            return f"draining {sites[site]}"

        return self._change(_services(None), apply)

    def undrain(self, name: str) -> Change:
        def apply(loops: list[ServiceLoop]) -> str:
            site = find("site", name, sites := _site_names(loops))
            for loop in loops:
                changes.set_drained(loop.state, site, False)
            return f"{sites[site]} takes requests again"

        return self._change(_services(None), apply)

    def set_paused(self, service: str | None, paused: bool) -> Change:
        def apply(loops: list[ServiceLoop]) -> str:
            if paused:
                self._refuse_in_shadow()
            for loop in loops:
                changes.set_paused(loop.state, paused)
            return f"steering is {'paused' if paused else 'on'} for {_names(loops)}"

        return self._change(_services(service), apply)

    def set_budget(self, service: str, budget: str | None, period: str | None) -> Change:
        """With no `budget`, only the period changes."""

        def apply(loops: list[ServiceLoop]) -> str:
            loops[0].change_budget(*self._terms(loops[0], budget, period))
            return _budget_news(loops[0])

        return self._change(_services(service), apply)

    def reset_budget(self, service: str) -> Change:
        def apply(loops: list[ServiceLoop]) -> str:
            loops[0].reset_budget()
            return f"{_budget_news(loops[0])}, as in the settings"

        return self._change(_services(service), apply)

    def _terms(self, loop: ServiceLoop, budget: str | None, period: str | None) -> tuple[float | None, float]:
        settings, rate, period_s = self._controller.settings, loop.spending.rate, loop.spending.period_s
        try:
            what = f"budget {budget!r}"
            if budget is not None:
                rate = None if budget.strip().lower() == "none" else Rate.parse(budget)
                usual_s = settings.default_period_s(rate)
                period_s = float(settings.service(loop.id).budget_period or usual_s)
            what = f"period {period!r}"
            if period is not None and (fix := settings.period_fix(period_s := float(Duration.parse(period)))):
                raise ValueError(fix)
        except ValueError as error:
            raise Refusal(422, f"{what}: {error}") from None
        return rate, period_s

    def _change(self, select: _Select, apply: _Apply) -> Change:
        """`apply` makes the change and describes it. If it refuses, it must have changed nothing."""
        controller = self._controller
        with controller.operating() as core:
            loops, elsewhere = _ours(select(core))
            before = [_settable(loop) for loop in loops]
            message = apply(loops)
            changed = before != [_settable(loop) for loop in loops]
            seq = {loop.id: loop.state.seq for loop in loops}
            is_planning = controller.is_ready and all(loop.leadership.leading for loop in loops)
        trouble = controller.store.database.trouble
        warnings = [f"the change is in force but not saved, so a restart would undo it: {trouble}"] if trouble else []
        if elsewhere:
            warnings.append(f"another controller leads {_names(elsewhere)}. Make the change there too")
        if not is_planning:
            warnings.append("this controller sends no plans at present. The change takes effect once it leads")
        log.info("operator at %s: %s%s", self._caller, message, "" if changed else " (no change)")
        return Change(message, changed, trouble is None, warnings, seq)

    def _refuse_in_shadow(self) -> None:
        if self._controller.settings.shadow:
            raise Refusal(409, "in shadow mode nothing is applied. Set shadow = false and reload the controller first.")


def _services(name: str | None) -> _Select:
    """The one that is named, or all."""

    def select(core: Core) -> list[ServiceLoop]:
        if name is not None:
            names = {service: loop.state.name for service, loop in core.services.items()}
            return [core.services[find("service", name, names)]]
        if not core.services:
            raise Refusal(404, "no site has reported yet. Check that the agents and the controller share a broker.")
        return list(core.services.values())

    return select


def _ours(loops: list[ServiceLoop]) -> tuple[list[ServiceLoop], list[ServiceLoop]]:
    """Those that this controller may change, and the others."""
    elsewhere = [loop for loop in loops if loop.leadership.leader and not loop.leadership.leading]
    if len(elsewhere) == len(loops):
        raise Refusal(409, f"this controller stands by, and another leads {_names(loops)}. Make the change there.")
    return [loop for loop in loops if loop not in elsewhere], elsewhere


def _settable(loop: ServiceLoop) -> object:
    return set(loop.state.drained), loop.state.paused, loop.state.budget_change


def _site_names(loops: list[ServiceLoop]) -> Mapping[str, str]:
    """A drained or missing site can be named even while it is switched off."""
    drained = {site: site for loop in loops for site in loop.state.drained}
    missing = {site: name for loop in loops for site, name in loop.missing.items()}
    return (
        drained | missing | {site: site_state.name for loop in loops for site, site_state in loop.sites_heard.items()}
    )


def _names(loops: list[ServiceLoop]) -> str:
    return listed([loop.state.name for loop in loops])


def _budget_news(loop: ServiceLoop) -> str:
    return f"{loop.state.name} has {budget_terms(loop.spending.per_s, loop.spending.period_s)}"
