"""The history file: for each service, three rings of rows, each coarser and longer than the one before.

A row's place in its ring follows from its time, so a new row replaces the one a whole turn older. The file is bounded
by that alone, and a clock that jumps spoils only the rows written meanwhile. A coarse row is always made from the
finer rows on disk, so a restart in the middle of a step loses nothing.
"""

import threading
import zlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import msgspec

from edgesteer_controller.live.history.sample import Sample, StepFigures, mean_of, pack_loads, unpack_loads
from edgesteer_controller.live.storage.database import Database

MAX_SERVICES_KEPT = 128
_MIGRATIONS = (
    """CREATE TABLE samples (
        service TEXT NOT NULL, step_s INTEGER NOT NULL, place INTEGER NOT NULL, unix_s INTEGER NOT NULL,
        slots INTEGER NOT NULL, figures BLOB NOT NULL, loads BLOB NOT NULL, PRIMARY KEY (service, step_s, place)
    );
    CREATE INDEX by_time ON samples (service, step_s, unix_s)""",
)
_KEEP_RECENT_SERVICES = """DELETE FROM samples WHERE service IN (
    SELECT service FROM samples WHERE service != ? GROUP BY service ORDER BY max(unix_s) DESC LIMIT -1 OFFSET ?
)"""
_IN_SPAN = "FROM samples WHERE service = ? AND step_s = ? AND unix_s >= ? AND unix_s <= ? ORDER BY unix_s"
_UNREADABLE = (msgspec.DecodeError, zlib.error, ValueError, TypeError)


class Ring(NamedTuple):
    step_s: int
    span_s: int

    def start_of(self, unix_s: float) -> int:
        return int(unix_s // self.step_s) * self.step_s


RINGS = (Ring(1, 3600), Ring(60, 2 * 86400), Ring(600, 35 * 86400))


def ring_for(span_s: float) -> Ring:
    """The finest that reaches so far back."""
    return next((ring for ring in RINGS if span_s <= ring.span_s), RINGS[-1])


class Archive:
    """Safe to use from several threads. A row that cannot be read counts as missing."""

    def __init__(self, folder: Path) -> None:
        """Raises `UserError` if the file is from a newer release."""
        self._database = Database(folder / "history.db", _MIGRATIONS)
        self._lock = threading.RLock()
        newest = "SELECT service, max(unix_s) FROM samples WHERE step_s = 1 GROUP BY service"
        self._written_at: dict[str, int] = {row[0]: row[1] for row in self._database.read(newest)}
        self._open_second: dict[str, tuple[int, Sample]] = {}

    @property
    def trouble(self) -> str | None:
        return self._database.trouble

    def add(self, service: str, sample: Sample, unix_s: float) -> None:
        second = int(unix_s)
        with self._lock:
            if service not in self._written_at:
                self._database.write((_KEEP_RECENT_SERVICES, (service, MAX_SERVICES_KEPT - 1)))
            elif RINGS[1].start_of(self._written_at[service]) != RINGS[1].start_of(second):
                self.roll_up(service)
            if (opened := self._open_second.get(service)) and opened[0] == second:
                sample = mean_of([opened[1], sample])
            self._open_second[service], self._written_at[service] = (second, sample), second
            self._put(service, RINGS[0], second, sample)

    def roll_up(self, service: str) -> None:
        """Bring the coarse rows up to the service's last second."""
        with self._lock:
            for finer, ring in pairwise(RINGS if service in self._written_at else ()):
                start = ring.start_of(self._written_at[service])
                if parts := [sample for _, sample in self.samples(service, finer, start, start + ring.step_s - 1)]:
                    self._put(service, ring, start, mean_of(parts))

    def figures(self, service: str, ring: Ring, since: float, until: float) -> Iterator[tuple[int, int, StepFigures]]:
        """Each row's time, slots and figures."""
        with self._lock:
            rows = self._database.read(
                f"SELECT unix_s, slots, figures {_IN_SPAN}", (service, ring.step_s, since, until)
            )
        for unix_s, slots, figures in rows:
            try:
                yield unix_s, slots, msgspec.msgpack.decode(figures, type=StepFigures)
            except _UNREADABLE:
                continue

    def samples(self, service: str, ring: Ring, since: float, until: float) -> Iterator[tuple[int, Sample]]:
        with self._lock:
            query = f"SELECT unix_s, slots, figures, loads {_IN_SPAN}"
            rows = self._database.read(query, (service, ring.step_s, since, until))
        for unix_s, slots, figures, loads in rows:
            try:
                yield unix_s, Sample(slots, msgspec.msgpack.decode(figures, type=StepFigures), unpack_loads(loads))
            except _UNREADABLE:
                continue

    def recorded_s(self, service: str, now: float) -> float:
        """How far back the service's history reaches."""
        query = "SELECT min(unix_s) FROM samples WHERE service = ? AND step_s = ? AND unix_s >= ?"

        def reach_s(ring: Ring) -> float:
            rows = self._database.read(query, (service, ring.step_s, now - ring.span_s))
            return now - rows[0][0] if rows and rows[0][0] is not None else 0.0

        with self._lock:
            self.roll_up(service)
            # A coarse row is dated up to a step before its first sample, so a finer ring that holds it all is nearer.
            rough_s = reach_s(RINGS[-1])
            return reach_s(RINGS[1]) if rough_s <= RINGS[1].span_s else rough_s

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _put(self, service: str, ring: Ring, unix_s: int, sample: Sample) -> None:
        place = unix_s % ring.span_s // ring.step_s
        figures, loads = msgspec.msgpack.encode(sample.figures), pack_loads(sample.loads)
        row = (service, ring.step_s, place, unix_s, sample.slots, figures, loads)
        self._database.write(("REPLACE INTO samples VALUES (?, ?, ?, ?, ?, ?, ?)", row))
