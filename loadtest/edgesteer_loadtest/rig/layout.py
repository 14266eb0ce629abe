"""Where everything in a run listens, and the start of its floor."""

import sys
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path

import msgspec

from edgesteer_common.names import Name
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.rig import floor
from edgesteer_loadtest.rig.ports import free_port
from edgesteer_loadtest.rig.processes import Children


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
    """`links_to_peer_ports` ends each link at the far site's proxy; otherwise it goes straight to the service."""

    def __init__(self, plant: Plant, *, links_to_peer_ports: bool) -> None:
        self.plant = plant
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

    def start_floor(self, group: Children, seed: int, heartbeat: Path | None = None) -> None:
        """`seed` draws the work of requests that do not carry their own. `heartbeat` records its lateness."""
        plant, stand_ins = self.plant, self.plant.stand_ins()
        services = [
            floor.ServiceSpec(name.id, at.service, at.load, stand_ins[name])
            for name, at in self.ports.items()
            if name in stand_ins
        ]
        links = [floor.LinkSpec(str(a), str(b), port, self._entries[b]) for (a, b), port in self.links.items()]
        whole = floor.Floor(
            seed, plant.mix, services, links, plant.ways(), plant.uplinks_bps(), str(heartbeat) if heartbeat else None
        )
        spec = group.write("floor.json", msgspec.json.encode(whole))
        child = group.start("stand-in services", [sys.executable, "-m", floor.__name__, spec])
        group.wait_until(lambda: floor.READY_LINE in child.said(), "the stand-in services to start")
