"""Starts, adopts, supervises and steers a managed proxy."""

import hashlib
import logging
import secrets
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import msgspec

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.managed.dialect import Dialect
from edgesteer_agent.proxies.managed.process import ProxyProcess
from edgesteer_agent.proxies.managed.running import HUNG_S, ProxyRecord, RunningProxy
from edgesteer_agent.proxies.managed.server_slots import ServerSlots
from edgesteer_agent.routing import Routing, whole_weights
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_agent.settings.certificates import pem_files
from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import Abilities
from edgesteer_common.runtime.host import listen_on, write_atomically

log = logging.getLogger(__name__)

_START_S = 30.0
_RETRY_S = 1.0

T = TypeVar("T")


class ManagedActuator:
    def __init__(self, settings: AgentSettings, program: str, dialect: Dialect, proxy: RunningProxy) -> None:
        self._settings = settings
        self._program = program
        self._dialect = dialect
        self._proxy = proxy
        self._process = ProxyProcess(settings.state_dir)
        self._retry_at = 0.0

    def abilities(self, service: str) -> Abilities:
        return self._dialect.abilities

    def start(self, routings: Mapping[str, Routing]) -> None:
        try:
            if self._process.is_alive():
                if (self._proxy.record.pid, self._proxy.record.fingerprint) == (self._process.pid, self._fingerprint()):
                    log.info("adopted the running %s (pid %d)", self._dialect.program, self._process.pid)
                    return
                log.info("the running proxy has other settings, or no record: replacing it")
                self._end_process()
            self._launch(routings)
        except (ProxyError, OSError) as error:
            raise UserError(f"cannot start {self._dialect.program}: {error}") from None

    def supervise(self, routings: Mapping[str, Routing]) -> None:
        self._proxy.tap.drain()
        self._dialect.tend()
        now = time.monotonic()
        if self._proxy.is_hung() and self._process.is_alive():
            log.warning("%s has not answered for %.0f s: killing it", self._dialect.program, HUNG_S)
            self._process.kill()
        if now >= self._retry_at and not self._process.is_alive():
            self._retry_at = now + _RETRY_S
            try:
                self._launch(routings)
            except (UserError, OSError) as error:
                raise ProxyError(f"{self._dialect.program} has stopped and cannot start: {error}") from None

    def apply(self, service: str, routing: Routing) -> None:
        slots = self._proxy.record.server_slots[service]
        if slots.lacks(routing.peers):
            stats = self._proxy.stats()[service]
            busy = [server for server, count in stats.in_flight.items() if count]
            slots.assign(routing.peers, stats.counts, stats.answers, busy)
            self._proxy.save()
        self._dialect.apply(service, _by_server(routing, slots))
        if unassigned := slots.lacks(routing.peers):
            raise ProxyError(f"{', '.join(unassigned)} must wait until requests to former peers have ended")

    def stop(self) -> None:
        self._end_process()
        self._proxy.tap.close()
        self._dialect.close()

    def _end_process(self) -> None:
        try:
            self._dialect.drain(self._process)
        except ProxyError as error:
            log.warning("could not drain the proxy: %s", error)
        self._process.kill()

    def _launch(self, routings: Mapping[str, Routing]) -> None:
        for key, address in self._settings.listeners().items():
            listen_on(address, key).close()
        server_slots = {service: ServerSlots() for service in routings}
        for service, routing in routings.items():
            server_slots[service].assign(routing.peers, {}, {}, ())
        assigned = {service: _by_server(routing, server_slots[service]) for service, routing in routings.items()}
        self._write(self._dialect.files(assigned, self._proxy.tap.port))
        self._process.spawn([self._program, *self._dialect.arguments()], self._dialect.output())
        self._proxy.record = ProxyRecord(
            self._process.pid, secrets.token_hex(8), self._fingerprint(), self._proxy.tap.port, server_slots
        )
        self._proxy.save()
        self._await_ready()
        self._proxy.note_answer()
        log.info("started %s (pid %d)", self._dialect.program, self._process.pid)

    def _write(self, files: Mapping[str, str]) -> None:
        """On a full disk, the files of the last start will do: the routing is applied again anyway."""
        for name, text in (self._certificates() | dict(files)).items():
            try:
                write_atomically(self._settings.state_dir / name, text.encode())
            except OSError:
                if self._proxy.record.fingerprint != self._fingerprint():
                    raise

    def _await_ready(self) -> None:
        deadline = time.monotonic() + _START_S
        while not self._dialect.is_ready():
            if self._process.wait(0.02) or time.monotonic() > deadline:
                self._process.kill()
                raise ProxyError(f"{self._process.last_words()} (more in {self._settings.state_dir / 'proxy.log'})")

    def _certificates(self) -> dict[str, str]:
        return pem_files(self._settings)

    def _fingerprint(self) -> str:
        """Covers all that a running proxy cannot be told anew."""
        idle = {name.id: Routing(upstream=None, limit=1) for name in self._settings.services}
        files = self._certificates() | self._dialect.files(idle, self._proxy.tap.port)
        return hashlib.sha256(msgspec.json.encode(files)).hexdigest()


def _by_server(routing: Routing, slots: ServerSlots) -> Routing:
    """The routing with server slots for peers. Its tables keep their order."""
    server_of = {peer: server for server, peer in slots.peer_at.items() if peer in routing.peers}

    def rekeyed(table: Mapping[str, T]) -> dict[str, T]:
        return {server_of[peer]: value for peer, value in table.items() if peer in server_of}

    trial_server = server_of.get(routing.trial_peer or "")
    return replace(
        routing,
        peers=rekeyed(routing.peers),
        weights=whole_weights(rekeyed(routing.weights)),
        windows=rekeyed(routing.windows),
        site_ids={server: peer for peer, server in server_of.items()},
        trial_peer=trial_server,
        trial_share=routing.trial_share if trial_server else 0,
    )
