"""The factory floor: one process that holds every stand-in service and every link of a run."""

import asyncio
import select
import selectors
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec

from edgesteer_loadtest.rig.link import Relay
from edgesteer_loadtest.rig.standin import SpareCapacity, StandIn, WorkerPool

READY_LINE = "the floor is up"


class ServiceSpec(msgspec.Struct):
    site_id: str
    port: int
    load_port: int
    workers: int
    service_time_s: float
    variation: float


class LinkSpec(msgspec.Struct):
    port: int
    target_port: int
    rtt_s: float


class Floor(msgspec.Struct):
    seed: int
    services: list[ServiceSpec]
    links: list[LinkSpec]


class _PunctualSelector(selectors.DefaultSelector):
    """epoll rounds each wait up to a millisecond; `select` on its one descriptor keeps to microseconds."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if not timeout:
            return super().select(timeout)
        readable, _, _ = select.select([self.fileno()], [], [], timeout)
        return super().select(0) if readable else []


async def _listen(port: int, protocol: Callable[[], asyncio.BaseProtocol]) -> None:
    await asyncio.get_running_loop().create_server(protocol, "127.0.0.1", port, backlog=4096)


async def _serve(floor: Floor) -> None:
    for spec in floor.services:
        workers = WorkerPool(spec.workers, spec.service_time_s, spec.variation, f"{floor.seed}/{spec.site_id}")
        await _listen(spec.port, partial(StandIn, spec.site_id, workers.admit))
        await _listen(spec.load_port, partial(SpareCapacity, workers))
    for link in floor.links:
        await _listen(link.port, partial(Relay, link.target_port, link.rtt_s))
    print(READY_LINE, flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_PunctualSelector())) as runner:
        runner.run(_serve(msgspec.json.decode(Path(sys.argv[1]).read_bytes(), type=Floor)))
