"""The driver for a proxy that the agent configures, starts and supervises."""

import hashlib
import logging
import secrets
import time
from collections.abc import Mapping
from dataclasses import replace

import msgspec

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.managed.dialect import Dialect, Stats
from edgesteer_agent.proxies.managed.process import ProxyProcess
from edgesteer_agent.proxies.managed.server_slots import ServerSlots
from edgesteer_agent.proxies.timings import TimingTap
from edgesteer_agent.readings import INBOUND, LOCAL, Reading, Timing
from edgesteer_agent.routing import Routing, whole_weights
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_agent.state.store import StateFile
from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import Abilities
from edgesteer_common.runtime.host import listen_on, write_atomically
from edgesteer_common.runtime.programs import require_program

log = logging.getLogger(__name__)

_START_S = 30.0
_HUNG_S = 10.0
_RETRY_S = 1.0
_LOCAL_SERVERS = {"local": LOCAL, "extra": LOCAL, "guest": INBOUND}


class ProxyRecord(msgspec.Struct):
    """What the next agent needs to adopt the running proxy."""

    pid: int = 0
    proxy_epoch: str = msgspec.field(name="run", default="")
    fingerprint: str = ""
    timing_port: int = 0
    server_slots: dict[str, ServerSlots] = msgspec.field(name="seatings", default_factory=dict)


class ManagedDriver:
    def __init__(self, settings: AgentSettings, dialect: Dialect) -> None:
        self._settings = settings
        self._dialect = dialect
        self._program = require_program(dialect.program)
        self._process = ProxyProcess(settings.state_dir)
        self._file = StateFile(settings.state_dir / "proxy.json", ProxyRecord)
        self._record = self._file.load()
        self._answered_at = time.monotonic()
        self._unanswered = 0
        self._retry_at = 0.0
        try:
            self._tap = TimingTap(self._record.timing_port)
        except OSError:
            self._tap = TimingTap()

    @property
    def proxy_epoch(self) -> str:
        return self._record.proxy_epoch

    def abilities(self, service: str) -> Abilities:
        return Abilities()

    def start(self, routings: Mapping[str, Routing]) -> None:
        try:
            if self._process.is_alive():
                if (self._record.pid, self._record.fingerprint) == (self._process.pid, self._fingerprint()):
                    log.info("adopted the running %s (pid %d)", self._dialect.program, self._process.pid)
                    return
                log.info("the running proxy has other settings, or no record: replacing it")
                self._end_process()
            self._launch(routings)
        except (ProxyError, OSError) as error:
            raise UserError(f"cannot start {self._dialect.program}: {error}") from None

    def supervise(self, routings: Mapping[str, Routing]) -> None:
        self._tap.drain()
        now = time.monotonic()
        if self._unanswered >= 3 and now - self._answered_at > _HUNG_S and self._process.is_alive():
            log.warning("%s has not answered for %.0f s: killing it", self._dialect.program, _HUNG_S)
            self._process.kill()
        if now >= self._retry_at and not self._process.is_alive():
            self._retry_at = now + _RETRY_S
            try:
                self._launch(routings)
            except (UserError, OSError) as error:
                raise ProxyError(f"{self._dialect.program} has stopped and cannot start: {error}") from None

    def apply(self, service: str, routing: Routing) -> None:
        slots = self._record.server_slots[service]
        if slots.lacks(routing.peers):
            stats = self._stats()[service]
            slots.assign(routing.peers, stats.counts, [server for server, count in stats.in_flight.items() if count])
            self._file.save(self._record)
        self._dialect.apply(service, _by_server(routing, slots))
        if unassigned := slots.lacks(routing.peers):
            raise ProxyError(f"{', '.join(unassigned)} must wait until requests to former peers have ended")

    def read(self) -> dict[str, Reading]:
        readings = {name: _by_peer(stats, self._record.server_slots[name]) for name, stats in self._stats().items()}
        for service, server, ended_at, duration_s in self._tap.take():
            if service in readings and (
                destination := _LOCAL_SERVERS.get(server) or self._record.server_slots[service].peer_at.get(server)
            ):
                timing = Timing(destination, ended_at, duration_s + self._dialect.timing_bias_s)
                readings[service].timings.append(timing)
        return readings

    def stop(self) -> None:
        self._end_process()
        self._tap.close()

    def _stats(self) -> dict[str, Stats]:
        self._unanswered += 1
        stats = self._dialect.stats()
        if stats.keys() != self._record.server_slots.keys():
            raise ProxyError("its statistics lack a service")
        self._answered_at, self._unanswered = time.monotonic(), 0
        return stats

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
            server_slots[service].assign(routing.peers, {}, ())
        assigned = {service: _by_server(routing, server_slots[service]) for service, routing in routings.items()}
        self._write(self._dialect.files(assigned, self._tap.port))
        self._process.spawn([self._program, *self._dialect.arguments()])
        self._record = ProxyRecord(
            self._process.pid, secrets.token_hex(8), self._fingerprint(), self._tap.port, server_slots
        )
        self._file.save(self._record)
        self._await_ready()
        self._answered_at, self._unanswered = time.monotonic(), 0
        log.info("started %s (pid %d)", self._dialect.program, self._process.pid)

    def _write(self, files: Mapping[str, str]) -> None:
        """On a full disk, the files of the last start will do: the routing is applied again anyway."""
        for name, text in (self._certificates() | dict(files)).items():
            try:
                write_atomically(self._settings.state_dir / name, text.encode())
            except OSError:
                if self._record.fingerprint != self._fingerprint():
                    raise

    def _await_ready(self) -> None:
        deadline = time.monotonic() + _START_S
        while not self._dialect.is_ready():
            if self._process.wait(0.02) or time.monotonic() > deadline:
                self._process.kill()
                raise ProxyError(f"{self._process.last_words()} (more in {self._settings.state_dir / 'proxy.log'})")

    def _certificates(self) -> dict[str, str]:
        if paths := self._settings.peer_certificate():
            ca, cert, key = (path.read_text() for path in paths)
            return {"ca.pem": ca, "site.pem": f"{cert}\n{key}"}
        return {}

    def _fingerprint(self) -> str:
        """Covers all that a running proxy cannot be told anew."""
        idle = {name.id: Routing(upstream=None, limit=1) for name in self._settings.services}
        files = self._certificates() | self._dialect.files(idle, self._tap.port)
        return hashlib.sha256(msgspec.json.encode(files)).hexdigest()


def _by_server(routing: Routing, slots: ServerSlots) -> Routing:
    assigned = [(server, peer) for server, peer in slots.peer_at.items() if peer in routing.peers]
    return replace(
        routing,
        peers={server: routing.peers[peer] for server, peer in assigned},
        weights=whole_weights({server: routing.weights.get(peer, 0) for server, peer in assigned}),
    )


def _by_peer(stats: Stats, slots: ServerSlots) -> Reading:
    here = (LOCAL, INBOUND)
    return Reading(
        arrivals=stats.arrivals,
        failed=stats.failed,
        in_flight={peer: stats.in_flight.get(server, 0) for server, peer in slots.peer_at.items()}
        | {LOCAL: sum(stats.in_flight.get(key, 0) for key in here)},
        taken_at=time.time(),
        counts=slots.totals(stats.counts) | {key: stats.counts[key] for key in here if key in stats.counts},
        up={slots.peer_at.get(key, key): up for key, up in stats.up.items() if key in slots.peer_at or key in here},
    )
