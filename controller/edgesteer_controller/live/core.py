"""The controller's decisions: messages and the time go in; plans, leases and checkpoints come out. No I/O."""

import logging
from collections import Counter
from collections.abc import Iterator

from edgesteer_common.names import name_id
from edgesteer_common.protocol.messages import MAX_SERVICES, Announcement, Lease, Message, Report
from edgesteer_common.runtime.logs import Throttle
from edgesteer_controller.live.cluster.membership import Membership
from edgesteer_controller.live.service import Outcome, ServiceLoop
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import Checkpoint, unpack
from edgesteer_controller.live.storage.store import Stored

log = logging.getLogger(__name__)

_FORGET_S = 3600.0
_CHECK_NAMES_S = 30.0
_SOLVING_SHARE = 0.4  # of a slot, for all services together
_MAX_LOOPS = 4 * MAX_SERVICES  # so that one site's list of services cannot use up the fleet's


class Core:
    def __init__(self, settings: ControllerSettings, me: str, stored: Stored | None, now: float) -> None:
        """With no `stored`, the store could not be read: call `restore` once it can."""
        self.settings = settings
        self.dropped: Counter[str] = Counter()
        self.membership = Membership(settings.slot, self.dropped)
        self._me = me
        self._listening_since = self._ticked_at = now
        self._throttle = Throttle(log)
        self._configured = {name.id for name in settings.services}
        self._names_checked = False
        self.services: dict[str, ServiceLoop] = {}
        self._restored = False
        if stored is not None:
            self.restore(stored, now)
        self.open_configured()

    def open_configured(self) -> None:
        """A service that the settings name has a loop before any site reports it."""
        for name in self.settings.services:
            self._loop(name)

    def reconfigure(self, settings: ControllerSettings) -> None:
        self.settings, self._configured = settings, {name.id for name in settings.services}
        self._names_checked = False
        self.membership.set_slot(settings.slot)
        self.services = {service: loop for service, loop in self.services.items() if settings.steers(service)}
        for loop in self.services.values():
            loop.reconfigure(settings)

    def restore(self, stored: Stored, now: float) -> None:
        """Until this call, a service is planned for only if another controller has handed over its state."""
        self._restored = True
        for service, (state, age_s) in stored.items():
            if loop := self.services.get(service):
                loop.restore(state, now - age_s)
            elif self.settings.steers(service):
                self.services[service] = ServiceLoop(self.settings, service, self._me, state, now, age_s)

    def receive(self, message: Message, now: float) -> None:
        if isinstance(message, Announcement):
            self.membership.note(message)
        elif isinstance(message, Report) and self.membership.admits(message, now):
            self._distribute(message, now)
        elif isinstance(message, Lease) and message.controller != self._me and self.settings.steers(message.service):
            self._hear(message, now)

    def connect(self, now: float) -> None:
        """Call when the broker is reached: only from then on does the absence of a lease mean anything."""
        self._listening_since = now
        for loop in self.services.values():
            loop.leadership.lose_touch(now)

    def tick(self, connected: bool, now: float, unix_s: float | None = None) -> Iterator[tuple[str, Outcome]]:
        """Run one slot, service by service. A fault in one does not stop the others."""
        if now - self._ticked_at > 2.5 * self.settings.slot:
            self.connect(now)
        self._ticked_at = now
        forget_before = now - max(_FORGET_S, 10 * self.settings.slot)
        self.membership.forget(forget_before)
        if connected and now - self._listening_since > self.membership.patience_s:
            self._note_missing()
        if connected and not self._names_checked and now - self._listening_since > _CHECK_NAMES_S:
            self._names_checked = True
            self._check_names()
        active = {}
        for service, loop in self.services.items():
            loop.forget(forget_before)
            if loop.sites_heard or service in self._configured:
                active[service] = loop
            else:
                loop.rest(now)
        deadline_s = _SOLVING_SHARE * self.settings.slot / max(len(active), 1)
        for service, loop in active.items():
            try:
                informed = self._restored or loop.leadership.leader is not None
                outcome = loop.tick(connected and informed, deadline_s, now, unix_s)
            except Exception as error:
                self._throttle.warn(f"fault {service}", f"{loop.state.name}: no plan this slot: {error!r}")
                log.debug("the fault's traceback", exc_info=True)
            else:
                yield service, outcome

    def _note_missing(self) -> None:
        for loop in self.services.values():
            loop.missing = {}
        for announcement in self.membership.missing():
            for service in self.services.keys() & map(name_id, announcement.services):
                self.services[service].missing[name_id(announcement.site)] = announcement.site

    def _check_names(self) -> None:
        """A misspelt name would otherwise leave a bar or a budget without effect, and nobody the wiser."""
        sites = {site for loop in self.services.values() for site in (*loop.sites_heard, *loop.missing)}
        services = {service for service, loop in self.services.items() if loop.sites_heard}
        for key, advice in self.settings.unknown_names(sites, services) if sites else ():
            log.warning("%s: %s", key, advice)

    def _distribute(self, report: Report, now: float) -> None:
        site, parts = name_id(report.site), {name_id(part.name): part for part in report.services}
        for part in parts.values():
            if loop := self._loop(part.name):
                loop.receive(site, report, part, now)
        for service in self.services.keys() - parts.keys():
            self.services[service].sites_heard.pop(site, None)

    def _hear(self, lease: Lease, now: float) -> None:
        try:
            if loop := self.services.get(lease.service) or self._loop(unpack(lease.checkpoint).name):
                loop.hear(lease, now)
        except ValueError as error:
            self.dropped["malformed"] += 1
            self._throttle.warn("lease", f"cannot read the state in another controller's lease: {error}")

    def _loop(self, name: str) -> ServiceLoop | None:
        service = name_id(name)
        if service not in self.services and self.settings.steers(service):
            if len(self.services) >= _MAX_LOOPS and service not in self._configured:
                self.dropped["too_many_services"] += 1
                self._throttle.warn("services", f"ignoring service '{name}': the limit is {_MAX_LOOPS}. Use `only`")
                return None
            drained = {site for loop in self.services.values() for site in loop.state.drained}
            state = Checkpoint(name=str(name), slot_s=float(self.settings.slot), drained=drained, books_id=self._me)
            self.services[service] = ServiceLoop(self.settings, service, self._me, state, self._listening_since)
        return self.services.get(service)
