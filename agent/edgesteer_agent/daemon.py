"""The agent's main loop: a thin shell that connects `Site` to the proxy, the broker and the disk."""

import logging
import secrets
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Literal

from edgesteer_agent.capacity.choice import make_sources
from edgesteer_agent.core.site import Site, SiteMemory
from edgesteer_agent.network.identity import IdentityWatch
from edgesteer_agent.network.probes import Prober
from edgesteer_agent.network.resolver import Resolver
from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.registry import make_driver
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_agent.state.store import StateFile
from edgesteer_agent.state.write_policy import WritePolicy
from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import Announcement, Message, Plan, Report, plan_topic
from edgesteer_common.protocol.mqtt import Session
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

_TICK_S = 0.2
_READ_EVERY_S = 0.55  # between reports, so that a dead or failing service is seen soon whatever the slot
_LEAVE_S = 1.6  # long enough for every peer's health checks to fail


class Agent:
    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        self._agent_epoch = secrets.token_hex(8)
        self._file = StateFile(settings.state_dir / "agent.json", SiteMemory, may_wait=True)
        self.site = Site(settings, self._agent_epoch, make_sources(settings), self._file.load())
        self.session = Session(settings, [plan_topic(settings.site.id)], will=self._announcement("lost", settings))
        self.last_report: Report | None = None
        self._actuator, self._telemetry = make_driver(settings)
        self._resolver = Resolver(self.site.hosts)
        self._identities = IdentityWatch(settings)
        self._prober = Prober(_peer_context(settings))
        self._write_policy = WritePolicy(self.site, time.monotonic())
        self._throttle = Throttle(log)
        self._routings: dict[str, Routing] = {}
        self._applied: dict[str, tuple[str, Routing]] = {}
        self._read_at = 0.0
        self._announced_on = 0
        self._lock = threading.Lock()
        self._started = threading.Event()
        self._is_ending = False

    def run(self, stop: threading.Event, has_successor: Callable[[], bool] = bool) -> None:
        """Steer until `stop` is set, then drain. For a successor, and after any other end, the proxy runs on."""
        self._routings = self._first_routings(self.site, self._identities)
        self._actuator.start(self._routings)
        self.session.start()
        self._started.set()
        while not stop.is_set():
            self._tick()
        with self._lock:
            self._is_ending = True
        if has_successor():
            self._sign_off("lost")
        else:
            self._leave()

    def reload(self, settings: AgentSettings) -> None:
        """From another thread: put these settings in force, or raise `UserError` and keep the old ones."""
        self._started.wait()
        identities = IdentityWatch(settings, self._identities)
        try:
            with self._lock:
                self._change(settings, identities)
                identities, self._identities = self._identities, identities
                self._steer(verify=True)  # such a change as a new address needs no new config, only a new routing
        finally:
            identities.close()

    def _change(self, settings: AgentSettings, identities: IdentityWatch) -> None:
        """All that can fail comes before the proxy's change, and nothing of the agent's changes until after it."""
        if self._is_ending:
            raise UserError("the agent is stopping. Start it again once it has")
        self._settle()  # the last forwards of a service that is removed
        session, peer_context = (
            self.session.successor(settings, self._announcement("lost", settings)),
            _peer_context(settings),
        )
        site = self.site.reconfigured(settings, make_sources(settings, self._settings))
        routings = self._first_routings(site, identities)
        try:
            self._actuator.reload(settings, routings)
        except ProxyError as error:
            raise UserError(str(error)) from None
        self._settings, self.site, self._routings, self._applied = settings, site, routings, {}
        self._write_policy = WritePolicy(site, time.monotonic())
        self._prober.tls = peer_context
        self.session = self.session.switch_to(session)

    def _first_routings(self, site: Site, identities: IdentityWatch) -> dict[str, Routing]:
        """Gives new names a moment to resolve."""
        self._routings_of(site, identities)
        self._resolver.wait(1.0)
        return self._routings_of(site, identities)

    def _routings_of(self, site: Site, identities: IdentityWatch) -> dict[str, Routing]:
        def resolve(address: Address) -> Address | None:
            return None if identities.withholds(address) else self._resolver.resolve(address)

        return site.routings(resolve, time.monotonic())

    def _tick(self) -> None:
        messages = self.session.inbox.take(min(_TICK_S, self.site.report_due_at - time.monotonic()))
        with self._lock:
            self._act(messages)

    def _act(self, messages: list[Message]) -> None:
        now = time.monotonic()
        for message in messages:
            if isinstance(message, Plan):
                self.site.receive(message, now)
        if self._announced_on != self.session.connections:
            self._announced_on = self.session.connections
            self.session.publish(self._announcement("online", self._settings))
            self.site.report_due_at = now
        reporting = now >= self.site.report_due_at
        was_read = self._watch_proxy(must_read=reporting)
        if messages or was_read or reporting:
            self._steer(verify=reporting)
        if reporting:
            self._report()

    def _watch_proxy(self, must_read: bool) -> bool:
        try:
            proxy_epoch = self._telemetry.proxy_epoch
            self._actuator.supervise(self._routings)
            if (
                not must_read
                and proxy_epoch == self._telemetry.proxy_epoch
                and time.monotonic() - self._read_at < _READ_EVERY_S
            ):
                return False
            readings = self._telemetry.read()
        except ProxyError as error:
            self._throttle.warn("proxy", str(error))
            return False
        self._read_at = time.monotonic()
        self.site.observe(self._telemetry.proxy_epoch, readings, self._read_at)
        return True

    def _steer(self, verify: bool) -> None:
        """Apply what has changed. With `verify`, also check that the proxy still has the rest."""
        now = time.monotonic()
        self._routings = self._routings_of(self.site, self._identities)
        for name, routing in self._routings.items():
            error = None
            if verify or self._applied.get(name) != (self._telemetry.proxy_epoch, routing):
                try:
                    self._applied.pop(name, None)
                    self._actuator.apply(name, routing)
                    self._applied[name] = (self._telemetry.proxy_epoch, routing)
                except ProxyError as refusal:
                    error = str(refusal)
            self.site.services[name].confirm(error, now)
        self._prober.watch([at for service in self.site.services.values() for at in service.peer_addresses().values()])
        self.site.hosts = self._resolver.known()
        if self._write_policy.is_due(now):
            self._file.save(self.site.memory())

    def _report(self) -> None:
        if self._file.is_unread:
            self.site.recall(self._file.load())
        for name, service in self.site.services.items():
            service.abilities = self._actuator.abilities(name)
        self.last_report = self.site.report(self._prober.links, time.monotonic())
        self.session.publish(self.last_report)

    def _leave(self) -> None:
        log.info("draining")
        self.site.leaving = True
        self.site.report_due_at = 0
        is_in_a_fleet = any(service.plan for service in self.site.services.values())
        deadline = time.monotonic() + (_LEAVE_S if is_in_a_fleet else 0)
        self._tick()
        while time.monotonic() < deadline:
            self._tick()
        self._settle()
        self._actuator.stop()
        self._sign_off("left")

    def _sign_off(self, state: Literal["left", "lost"]) -> None:
        self._settle()
        self._identities.close()
        self.session.publish(self._announcement(state, self._settings))
        self.session.close()

    def _settle(self) -> None:
        """Report and keep the counts as they are now, without starting a proxy that has stopped."""
        with suppress(ProxyError):
            self.site.observe(self._telemetry.proxy_epoch, self._telemetry.read(), time.monotonic())
        self._report()
        self._file.save(self.site.memory())

    def _announcement(self, state: Literal["online", "left", "lost"], settings: AgentSettings) -> Announcement:
        return Announcement(
            site=str(settings.site),
            agent_epoch=self._agent_epoch,
            state=state,
            release=version("edgesteer"),
            proxy=settings.proxy,
            services=[str(name) for name in settings.services],
        )


def _peer_context(settings: AgentSettings) -> ssl.SSLContext | None:
    return settings.tls.client_context() if settings.tls and settings.peer_certificate() else None
