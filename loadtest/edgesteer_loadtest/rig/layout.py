"""Where everything in a run listens, and the start of its floor."""

import sys
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path

import msgspec

from edgesteer_common.names import Name
from edgesteer_loadtest.load.job import WireProtocol
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.rig import floor
from edgesteer_loadtest.rig.ports import free_port
from edgesteer_loadtest.rig.processes import Children
from edgesteer_loadtest.rig.shaping import Shaper


@dataclass
class SitePorts:
    gateway: int = field(default_factory=free_port)
    peer: int = field(default_factory=free_port)
    service: int = field(default_factory=free_port)
    load: int = field(default_factory=free_port)


def _needs_relay(plant: Plant, source: Name, target: Name) -> bool:
    limits = (plant.bandwidth_bps(source, target), plant.sites[source].uplink, plant.sites[target].uplink)
    return plant.rtt_s(source, target) > 0 or any(limits)


class Layout:
    """`links_to_peer_ports` ends each link at the far site's proxy; otherwise it goes straight to the service.

    With a `shaper`, the kernel limits the links' bandwidth, and the relays only add their delay.
    """

    def __init__(
        self, plant: Plant, *, links_to_peer_ports: bool, protocol: WireProtocol = "http", shaper: Shaper | None = None
    ) -> None:
        self.plant = plant
        self.protocol = protocol
        self._shaper = shaper
        self.ports = {name: SitePorts() for name in plant.sites}
        self._entries = {name: at.peer if links_to_peer_ports else at.service for name, at in self.ports.items()}
        self.links = {pair: free_port() for pair in permutations(plant.sites, 2) if _needs_relay(plant, *pair)}

    def route(self, source: Name, target: Name) -> int:
        """The port at which `source` reaches the service of `target`."""
        if source == target:
            return self.ports[target].service
        return self.links.get((source, target), self._entries[target])

    def gateways(self) -> dict[Name, str]:
        sites = self.plant.sites
        return {name: sites[name].gateway or f"http://127.0.0.1:{at.gateway}" for name, at in self.ports.items()}

    def start_floor(self, group: Children, seed: int, heartbeat: Path | None = None, *, stand_ins: bool = True) -> None:
        """`seed` draws the work of requests that do not carry their own. `heartbeat` records its lateness."""
        plant, services, links = self.plant, self._stand_ins() if stand_ins else [], self._relays()
        ways, uplinks_bps = plant.ways(), plant.uplinks_bps()
        if self._shaper:
            self._shaper.shape(plant, links)
            ways, uplinks_bps = [msgspec.structs.replace(way, bandwidth_bps=None) for way in ways], {}
        beats = str(heartbeat) if heartbeat else None
        whole = floor.Floor(seed, plant.mix, services, links, ways, uplinks_bps, beats, self.protocol)
        spec = group.write("floor.json", msgspec.json.encode(whole))
        child = group.start("stand-in services", [sys.executable, "-m", floor.__name__, spec])
        group.wait_until(lambda: floor.READY_LINE in child.said(), "the stand-in services to start")

    def _stand_ins(self) -> list[floor.ServiceSpec]:
        specs = self.plant.stand_ins()
        return [
            floor.ServiceSpec(name.id, at.service, at.load, specs[name])
            for name, at in self.ports.items()
            if name in specs
        ]

    def _relays(self) -> list[floor.LinkSpec]:
        hosts = {name: f"127.0.1.{number}" for number, name in enumerate(self.ports, 1)} if self._shaper else {}
        return [
            floor.LinkSpec(str(source), str(target), port, self._entries[target], hosts.get(source))
            for (source, target), port in self.links.items()
        ]
