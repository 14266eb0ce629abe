"""What the actuator and the telemetry both know of the proxy that runs.

The counts of one proxy epoch are those of the current process, of the retiring ones, and of those that have ended.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.managed.dialect import Stats
from edgesteer_agent.proxies.managed.generation import Generation
from edgesteer_agent.proxies.managed.server_slots import ServerSlots
from edgesteer_agent.readings import INBOUND, LOCAL, Timing
from edgesteer_agent.state.store import StateFile

log = logging.getLogger(__name__)

HUNG_S = 10.0
_RECORD = "proxy.json"


class ProxyRecord(msgspec.Struct):
    """What the next agent needs to adopt the running proxy.

    `retiring` has the last statistics of each earlier process that still counts, by generation and then by service.
    `ended` has the sum of those that are gone.
    """

    pid: int = 0
    proxy_epoch: str = msgspec.field(name="run", default="")
    fingerprint: str = ""
    server_slots: dict[str, ServerSlots] = msgspec.field(name="seatings", default_factory=dict)
    generation: int = 0
    ports: list[int] | None = None
    retiring: dict[int, dict[str, Stats]] = {}
    ended: dict[str, Stats] = {}

    def held_by_retiring(self, service: str) -> int:
        """The requests that the local service has from retiring processes, as last read."""
        earlier = (stats[service] for stats in self.retiring.values() if service in stats)
        return sum(stats.in_flight.get(key, 0) for stats in earlier for key in (LOCAL, INBOUND))


def current_generation(folder: Path) -> int:
    """For a program that only looks, and so must not set a damaged record aside."""
    try:
        return msgspec.json.decode((folder / _RECORD).read_bytes(), type=ProxyRecord).generation
    except (OSError, msgspec.DecodeError):
        return 0


class RunningProxy:
    current: Generation

    def __init__(self, folder: Path) -> None:
        self._file = StateFile(folder / _RECORD, ProxyRecord)
        self.record = self._file.load()
        self.retiring: list[Generation] = []
        self._last_stats: dict[str, Stats] | None = None
        self._last_timings: list[tuple[str, Timing]] = []
        self.note_answer()

    @property
    def generations(self) -> list[Generation]:
        return [*self.retiring, self.current]

    def save(self) -> None:
        self._file.save(self.record)

    def stats(self) -> dict[str, Stats]:
        """After `close`, the last ones."""
        if self._last_stats is not None:
            return self._last_stats
        self._unanswered += 1
        stats = self.current.dialect.stats()
        if not stats.keys() >= self.current.routings.keys():
            raise ProxyError("its statistics lack a service")
        self.note_answer()
        for generation in self._counted():
            self._read(generation)
        for earlier in (*self.record.retiring.values(), self.record.ended):
            stats = {service: now.plus(earlier.get(service, Stats())) for service, now in stats.items()}
        return stats

    def timings(self) -> Iterator[tuple[str, Timing]]:
        taken, self._last_timings = self._last_timings, []
        yield from taken
        if self._last_stats is None:
            for generation in (*self._counted(), self.current):
                yield from generation.dialect.timings()

    def bury(self, generation: Generation) -> None:
        """End a retiring process, and keep what it counted."""
        if generation in self._counted():
            self._read(generation)
            self._last_timings += generation.dialect.timings()
        generation.end()
        self.retiring.remove(generation)
        self.settle(generation.number)
        log.info("the former %s (pid %d) has ended", generation.dialect.program, generation.process.pid)

    def settle(self, number: int) -> None:
        for service, stats in self.record.retiring.pop(number, {}).items():
            self.record.ended[service] = self.record.ended.get(service, Stats()).plus(stats.at_rest())
        self.save()

    def close(self) -> None:
        """Take the last statistics and timings, and end every process."""
        with suppress(ProxyError):
            stats = self.stats()
            self._last_timings, self._last_stats = list(self.timings()), stats
        for generation in self.generations:
            generation.end()
        self.retiring.clear()

    def note_answer(self) -> None:
        self._answered_at, self._unanswered, self._last_stats = time.monotonic(), 0, None

    def is_hung(self) -> bool:
        return self._unanswered >= 3 and time.monotonic() - self._answered_at > HUNG_S

    def _counted(self) -> list[Generation]:
        return [generation for generation in self.retiring if generation.number in self.record.retiring]

    def _read(self, retiring: Generation) -> None:
        with suppress(ProxyError):
            self.record.retiring[retiring.number] = retiring.dialect.stats()
