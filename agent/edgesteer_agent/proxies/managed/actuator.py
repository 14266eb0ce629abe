"""Starts, adopts, supervises, reloads and steers a managed proxy."""

import logging
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress

import msgspec

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.managed.dialect import GENERATIONS, Dialect
from edgesteer_agent.proxies.managed.generation import Generation
from edgesteer_agent.proxies.managed.routings import by_server, less_held
from edgesteer_agent.proxies.managed.running import HUNG_S, ProxyRecord, RunningProxy
from edgesteer_agent.proxies.managed.server_slots import ServerSlots
from edgesteer_agent.proxies.managed.setup import ProxySetup
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import Abilities

log = logging.getLogger(__name__)

_RETRY_S = 1.0


class ManagedActuator:
    def __init__(self, settings: AgentSettings, program: str, kind: type[Dialect], proxy: RunningProxy) -> None:
        self._program = program
        self._name = kind.program
        self._proxy = proxy
        self._setup = ProxySetup(settings, kind)
        self._retry_at = 0.0
        proxy.current = self._setup.generation(proxy.record.generation)

    def abilities(self, service: str) -> Abilities:
        return self._setup.kind.abilities

    def start(self, routings: Mapping[str, Routing]) -> None:
        proxy = self._proxy
        self._find_processes()
        try:
            if not proxy.current.process.is_alive():
                self._launch(routings)
            elif proxy.record.fingerprint == self._setup.fingerprint:
                log.info("adopted the running %s (pid %d)", self._name, proxy.record.pid)
                proxy.current.routings = _assigned(routings, proxy.record)
            else:
                log.info("the running proxy has other settings, or no record: replacing it")
                self._hand_over(self._setup, routings)
        except (ProxyError, OSError) as error:
            raise UserError(f"cannot start {self._name}: {error}") from None

    def reload(self, settings: AgentSettings, routings: Mapping[str, Routing]) -> None:
        setup = ProxySetup(settings, self._setup.kind)
        try:
            if setup.fingerprint != self._proxy.record.fingerprint:
                self._hand_over(setup, routings)
        except (ProxyError, OSError) as error:
            with suppress(OSError):
                self._setup.write(self._proxy.current, self._proxy.current.routings, is_as_before=True)
            raise UserError(f"cannot start {self._name} with the new settings: {error}") from None
        self._setup = setup

    def supervise(self, routings: Mapping[str, Routing]) -> None:
        proxy, now = self._proxy, time.monotonic()
        for generation in proxy.generations:
            generation.dialect.tend()
        for generation in [each for each in proxy.retiring if each.is_done()]:
            proxy.bury(generation)
        if proxy.is_hung() and proxy.current.process.is_alive():
            log.warning("%s has not answered for %.0f s: killing it", self._name, HUNG_S)
            proxy.current.process.kill()
        if now >= self._retry_at and not proxy.current.process.is_alive():
            self._retry_at = now + _RETRY_S
            try:
                self._launch(routings)
            except (UserError, OSError) as error:
                raise ProxyError(f"{self._name} has stopped and cannot start: {error}") from None

    def apply(self, service: str, routing: Routing) -> None:
        slots = self._proxy.record.server_slots[service]
        if slots.lacks(routing.peers):
            stats = self._proxy.stats()[service]
            busy = [server for server, count in stats.in_flight.items() if count]
            slots.assign(routing.peers, stats.counts, stats.answers, busy)
            self._proxy.save()
        assigned = by_server(routing, slots)
        for generation in self._proxy.retiring:
            generation.follow(service, assigned)
        self._proxy.current.apply(service, less_held(assigned, self._proxy.record.held_by_retiring(service)))
        if unassigned := slots.lacks(routing.peers):
            raise ProxyError(f"{', '.join(unassigned)} must wait until requests to former peers have ended")

    def stop(self) -> None:
        deadline = time.monotonic() + max(service.timeout for service in self._setup.settings.services.values())
        self._proxy.current.retire()
        while time.monotonic() < deadline and (busy := [each for each in self._proxy.generations if each.is_busy()]):
            for generation in busy:
                generation.dialect.tend()
            time.sleep(0.05)
        self._proxy.close()

    def _find_processes(self) -> None:
        """Take on those that earlier agents left. With no record of the current one, the counts start again."""
        proxy = self._proxy
        found = [each for each in map(self._setup.generation, range(GENERATIONS)) if each.process.is_alive()]
        recorded = [each for each in found if each.process.pid == proxy.record.pid]
        if found and not recorded:
            proxy.record = ProxyRecord(generation=found[-1].number)
        proxy.current = (recorded or found or [proxy.current])[-1]
        proxy.retiring = [each for each in found if each is not proxy.current]
        for generation in proxy.retiring:
            generation.retire()
        for number in proxy.record.retiring.keys() - {each.number for each in proxy.retiring}:
            proxy.settle(number)

    def _launch(self, routings: Mapping[str, Routing]) -> None:
        """Start with no process to take over from. Those that are retiring may finish, but count no longer."""
        proxy, setup = self._proxy, self._setup
        setup.check_ports(own=[])
        proxy.current.end()
        proxy.current = setup.generation(proxy.current.number)
        record = ProxyRecord(proxy_epoch=secrets.token_hex(8))
        self._spawn(setup, proxy.current, routings, record)
        self._take_office(setup, proxy.current, record)
        proxy.current.await_ready()
        proxy.current.dialect.inherit()

    def _hand_over(self, setup: ProxySetup, routings: Mapping[str, Routing]) -> None:
        """Start a new process beside the current one, which retires once the new one serves."""
        proxy, old = self._proxy, self._proxy.current
        if not old.dialect.is_ready():  # it hangs, or is another program
            self.stop()
            self._setup = setup
            self._launch(routings)
            return
        setup.check_ports(own=setup.ports if proxy.record.ports is None else proxy.record.ports)
        if len(proxy.generations) == GENERATIONS:
            proxy.bury(next((each for each in proxy.retiring if not each.is_busy()), proxy.retiring[0]))
        new = setup.generation(min(set(range(GENERATIONS)) - {each.number for each in proxy.generations}))
        record = self._record_after(old)
        new.dialect.predecessor = old.dialect
        self._spawn(setup, new, routings, record)
        new.await_ready()
        old.retire()
        with suppress(ProxyError):
            new.dialect.inherit()
        new.dialect.predecessor = None
        proxy.retiring.append(old)
        self._take_office(setup, new, record)

    def _record_after(self, old: Generation) -> ProxyRecord:
        """The counts go on, unless the old process has no record or a config whose counters mean other things."""
        record = self._proxy.record
        with suppress(ProxyError):
            if record.proxy_epoch and record.ports is not None:
                return msgspec.structs.replace(record, retiring=record.retiring | {old.number: old.dialect.stats()})
        return ProxyRecord(proxy_epoch=secrets.token_hex(8))

    def _spawn(self, setup: ProxySetup, new: Generation, routings: Mapping[str, Routing], record: ProxyRecord) -> None:
        held = {service: record.held_by_retiring(service) for service in routings}
        for service, routing in routings.items():
            if service not in record.server_slots:
                record.server_slots = record.server_slots | {service: ServerSlots()}
                record.server_slots[service].assign(routing.peers, {}, {}, ())
        assigned = {service: less_held(each, held[service]) for service, each in _assigned(routings, record).items()}
        setup.write(new, assigned, is_as_before=setup.fingerprint == self._proxy.record.fingerprint)
        new.spawn(self._program, assigned)

    def _take_office(self, setup: ProxySetup, new: Generation, record: ProxyRecord) -> None:
        record.pid, record.generation, record.ports = new.process.pid, new.number, setup.ports
        record.fingerprint = setup.fingerprint
        self._proxy.current, self._proxy.record = new, record
        self._proxy.save()
        self._proxy.note_answer()
        log.info("started %s (pid %d)", self._name, record.pid)


def _assigned(routings: Mapping[str, Routing], record: ProxyRecord) -> dict[str, Routing]:
    return {service: by_server(routing, record.server_slots[service]) for service, routing in routings.items()}
