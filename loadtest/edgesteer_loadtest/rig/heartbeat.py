"""Whether the floor gets the CPU when it needs it. If not, stand-ins and links are slower than the plant says."""

import asyncio
import struct
import time
from pathlib import Path

_BEAT = struct.Struct("2d")  # when it was due, on the clock that all processes share, and how late it came
_PERIOD_S = 0.05


async def beat(path: Path) -> None:
    with path.open("wb", buffering=0) as file:
        while True:
            due = time.monotonic() + _PERIOD_S
            await asyncio.sleep(_PERIOD_S)
            file.write(_BEAT.pack(due, time.monotonic() - due))


def lateness_s(path: Path, since: float, until: float) -> list[float]:
    """Of each beat that was due in a span of `time.monotonic`. One that came very late stands for those it put off."""
    data = path.read_bytes()
    beats = _BEAT.iter_unpack(data[: len(data) - len(data) % _BEAT.size])
    return [
        late_s - missed * _PERIOD_S
        for due, late_s in beats
        if since <= due < until
        for missed in range(1 + int(late_s / _PERIOD_S))
    ]
