"""The driver for an HAProxy that the operator configures and runs. See docs/existing-proxy.md.

It changes nothing but weights and the guard's two variables, and only while there is a plan. It puts back the
weights that it found.
"""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from itertools import starmap

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.existing.backend import Backend, Rows
from edgesteer_agent.proxies.existing.epochs import Takeover, goes_on, has_loaded_counters, process_of
from edgesteer_agent.proxies.existing.log_lines import parse_line
from edgesteer_agent.proxies.existing.log_tap import LogTap
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket
from edgesteer_agent.readings import Reading
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_agent.settings.existing import ExistingProxy
from edgesteer_agent.state.store import StateFile
from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import Abilities
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

_UNTIMED_ANSWERS = 50


class ExistingDriver:
    def __init__(self, settings: AgentSettings, proxy: ExistingProxy) -> None:
        self._socket = HAProxySocket(proxy.socket)
        self._backends = backends_of(settings, self._socket)
        self._file = StateFile(settings.state_dir / "existing.json", Takeover)
        self._record = self._file.load()
        self._last: dict[str, Reading] = {}
        self._untimed = dict.fromkeys(self._backends, 0)
        self._log_address = proxy.log
        self._throttle = Throttle(log, every_s=600)
        try:
            self._tap = LogTap(proxy.log.port)
        except OSError as error:
            raise UserError(f"existing.log = '{proxy.log}': {error.strerror}. Choose another port.") from None

    @property
    def proxy_epoch(self) -> str:
        return self._record.proxy_epoch

    def abilities(self, service: str) -> Abilities:
        return Abilities(guard=self._backends[service].has_guard)

    def start(self, routings: Mapping[str, Routing]) -> None:
        self._check(self._backends)

    def reload(self, settings: AgentSettings, routings: Mapping[str, Routing]) -> None:
        """A backend whose names have changed gets its weights back, and is taken over anew."""
        backends = backends_of(settings, self._socket)
        self._check(backends)
        kept = {key: old for key, old in self._backends.items() if key in backends and backends[key].names == old.names}
        with suppress(ProxyError):
            for service in self._backends.keys() - kept.keys():
                self._give_back(self._backends[service])
        self._backends, self._untimed = backends | kept, dict.fromkeys(backends, 0)
        if backends.keys() != kept.keys():
            with suppress(ProxyError):
                read = {service: reading for service, reading in self._last.items() if service in kept}
                self._last = self._readings(self._rows()) | read
                self._record.begin_epoch(history=self._last)
                self._file.save(self._record)

    def supervise(self, routings: Mapping[str, Routing]) -> None:
        self._tap.drain()

    def apply(self, service: str, routing: Routing) -> None:
        backend = self._backends[service]
        if not routing.steered:
            self._give_back(backend)
            return
        self._notice_process()
        if backend.name not in self._record.found:
            self._record.found[backend.name] = backend.weights().now
            self._file.save(self._record)
        backend.steer(routing, self._record.found[backend.name])

    def read(self) -> dict[str, Reading]:
        readings, before = self._readings(self._rows()), self._last
        if not goes_on(before, readings):  # `clear counters all`
            self._record.begin_epoch(history={})
            self._file.save(self._record)
        self._last = deepcopy(readings)
        self._add_timings(readings)
        for service, reading in readings.items():
            self._record.leave_out_history(service, reading)
            self._miss_timings(service, reading, max(reading.arrivals - before.get(service, reading).arrivals, 0))
        return readings

    def stop(self) -> None:
        try:
            for backend in self._backends.values():
                self._give_back(backend)
        except ProxyError as error:
            log.warning("could not put the weights back: %s. A reload of HAProxy does it", error)
        self._tap.close()

    def _check(self, backends: Mapping[str, Backend]) -> None:
        try:
            rows = self._rows()
            faults = [fault for backend in backends.values() for fault in backend.faults(rows)]
        except ProxyError as error:
            raise UserError(f"existing.socket: {error}. {SOCKET_ADVICE}.") from None
        if faults:
            raise UserError(f"{faults[0]}.")
        for backend in backends.values():
            for doubt in backend.doubts(rows):
                log.warning("%s", doubt)

    def _rows(self) -> Rows:
        process = self._notice_process()
        rows = self._socket.rows()
        if self._notice_process() != process:
            raise ProxyError("HAProxy was reloaded while it was being read")
        return rows

    def _readings(self, rows: Rows) -> dict[str, Reading]:
        return {service: backend.reading(rows, time.time()) for service, backend in self._backends.items()}

    def _notice_process(self) -> str:
        process = process_of(self._socket.ask("show info"))
        if not process:
            raise ProxyError("what answers there is not HAProxy's runtime socket")
        if process != self._record.process:
            self._meet(process)
        return process

    def _meet(self, process: str) -> None:
        """A reload or a restart brings a new process, which may have loaded the last one's counters and weights."""
        rows, record, now = self._socket.rows(), self._record, {}
        with suppress(ProxyError):
            now = self._readings(rows)
        has_history = not record.process or has_loaded_counters(rows, self._socket.ask("show info"))
        if not (has_history and self._last and goes_on(self._last, now)):
            record.begin_epoch(history=now if has_history else {})
        found, record.found = record.found, {}
        for backend in self._backends.values():
            with suppress(ProxyError):
                if backend.name in found:
                    record.found[backend.name] = backend.weights().operators(found[backend.name])
        record.process, self._last = process, {}
        self._file.save(record)

    def _give_back(self, backend: Backend) -> None:
        if backend.name in self._record.found:
            self._notice_process()
        if backend.name in self._record.found:
            backend.restore(self._record.found[backend.name])
            del self._record.found[backend.name]
            self._file.save(self._record)

    def _add_timings(self, readings: Mapping[str, Reading]) -> None:
        for frontend, name, timing in filter(None, starmap(parse_line, self._tap.take())):
            for service, backend in self._backends.items():
                if timing and (destination := backend.destination(name, timing.destination)):
                    readings[service].timings.append(timing._replace(destination=destination))
                if name == backend.name and frontend not in backend.frontends:
                    self._throttle.warn(
                        "frontend",
                        f"frontend '{frontend}' sends to backend '{name}'. If other sites call it, their requests may "
                        "be forwarded again: send them to the guests backend. If devices do, add it to frontend",
                    )

    def _miss_timings(self, service: str, reading: Reading, arrivals: int) -> None:
        self._untimed[service] = 0 if reading.timings else self._untimed[service] + arrivals
        if self._untimed[service] > _UNTIMED_ANSWERS + sum(reading.in_flight.values()):
            self._throttle.warn(
                "timings",
                f"HAProxy logs no request of backend '{self._backends[service].name}' to the agent, so its capacity "
                f"is unknown. Give its frontends `option httplog` and `log {self._log_address} format raw local0`",
            )


SOCKET_ADVICE = "Check that HAProxy runs, that its config has that `stats socket`, and that this user may open it"


def backends_of(settings: AgentSettings, socket: HAProxySocket) -> dict[str, Backend]:
    """By service id."""
    return {
        name.id: Backend(f"services.{name}.existing", service.existing, socket)
        for name, service in settings.services.items()
        if service.existing
    }
