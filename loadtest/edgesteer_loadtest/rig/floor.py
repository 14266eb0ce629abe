"""The factory floor: one process that holds every stand-in service and every link of a run."""

import asyncio
import gc
import select
import selectors
import socket
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random

import msgspec

from edgesteer_loadtest.load.job import WireProtocol
from edgesteer_loadtest.load.mix import RequestMix
from edgesteer_loadtest.model.network import WaySpec, make_ways
from edgesteer_loadtest.model.services import StandInSpec, make_stand_in
from edgesteer_loadtest.rig.heartbeat import beat
from edgesteer_loadtest.rig.link import Relay, narrow
from edgesteer_loadtest.rig.standin import SpareCapacity, StandInConnection

READY_LINE = "the floor is up"


class ServiceSpec(msgspec.Struct):
    site_id: str
    port: int
    load_port: int
    stand_in: StandInSpec


class LinkSpec(msgspec.Struct):
    """The relay calls the target from `from_host`, by which the kernel can tell whose packets they are."""

    source: str
    target: str
    port: int
    target_port: int
    from_host: str | None


class Floor(msgspec.Struct):
    seed: int
    mix: RequestMix
    services: list[ServiceSpec]
    links: list[LinkSpec]
    ways: list[WaySpec]
    uplinks_bps: dict[str, float]
    heartbeat: str | None
    protocol: WireProtocol


class _PunctualSelector(selectors.DefaultSelector):
    """epoll rounds each wait up to a millisecond; `select` on its one descriptor keeps to microseconds."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if not timeout:
            return super().select(timeout)
        readable, _, _ = select.select([self.fileno()], [], [], timeout)
        return super().select(0) if readable else []


async def _listen(port: int, protocol: Callable[[], asyncio.BaseProtocol], *, narrowed: bool = False) -> None:
    listener = socket.socket(proto=socket.IPPROTO_TCP)  # asyncio turns Nagle's delay off only if the protocol is named
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if narrowed:
        narrow(listener)
    listener.bind(("127.0.0.1", port))
    await asyncio.get_running_loop().create_server(protocol, sock=listener, backlog=4096)


async def _open_service(spec: ServiceSpec, protocol: WireProtocol, draw_work: Callable[[], float]) -> None:
    stand_in = make_stand_in(asyncio.get_running_loop(), spec.stand_in)
    await _listen(spec.load_port, partial(SpareCapacity, stand_in))
    if protocol == "http":
        await _listen(spec.port, partial(StandInConnection, spec.site_id, stand_in, draw_work))
    else:
        from edgesteer_loadtest.rig.grpc_standin import GrpcStandIn  # of the grpc extra

        await GrpcStandIn(spec.site_id, stand_in, draw_work).listen(spec.port)


async def _serve(floor: Floor) -> None:
    loop, random = asyncio.get_running_loop(), Random(floor.seed)
    for spec in floor.services:
        await _open_service(spec, floor.protocol, lambda: floor.mix.draw(random)[1])
    ways = make_ways(loop, floor.ways, floor.uplinks_bps)
    for link in floor.links:
        there, back = ways[link.source, link.target], ways[link.target, link.source]
        relay = partial(Relay, link.from_host, link.target_port, there, back)
        await _listen(link.port, relay, narrowed=bool(there.path))
    print(READY_LINE, flush=True)
    gc.freeze()
    await (beat(Path(floor.heartbeat)) if floor.heartbeat else asyncio.Event().wait())


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_PunctualSelector())) as runner:
        runner.run(_serve(msgspec.json.decode(Path(sys.argv[1]).read_bytes(), type=Floor)))
