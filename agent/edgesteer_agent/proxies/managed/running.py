"""What the actuator and the telemetry both know of the proxy that runs."""

import time
from pathlib import Path

import msgspec

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.managed.dialect import Dialect, Stats
from edgesteer_agent.proxies.managed.server_slots import ServerSlots
from edgesteer_agent.proxies.timings import TimingTap
from edgesteer_agent.state.store import StateFile

HUNG_S = 10.0


class ProxyRecord(msgspec.Struct):
    """What the next agent needs to adopt the running proxy."""

    pid: int = 0
    proxy_epoch: str = msgspec.field(name="run", default="")
    fingerprint: str = ""
    timing_port: int = 0
    server_slots: dict[str, ServerSlots] = msgspec.field(name="seatings", default_factory=dict)


class RunningProxy:
    def __init__(self, folder: Path, dialect: Dialect) -> None:
        self._dialect = dialect
        self._file = StateFile(folder / "proxy.json", ProxyRecord)
        self.record = self._file.load()
        self.note_answer()
        try:
            self.tap = TimingTap(self.record.timing_port)
        except OSError:
            self.tap = TimingTap()

    def save(self) -> None:
        self._file.save(self.record)

    def stats(self) -> dict[str, Stats]:
        self._unanswered += 1
        stats = self._dialect.stats()
        if stats.keys() != self.record.server_slots.keys():
            raise ProxyError("its statistics lack a service")
        self.note_answer()
        return stats

    def note_answer(self) -> None:
        self._answered_at, self._unanswered = time.monotonic(), 0

    def is_hung(self) -> bool:
        return self._unanswered >= 3 and time.monotonic() - self._answered_at > HUNG_S
