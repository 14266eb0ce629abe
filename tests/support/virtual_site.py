"""One site in memory: the real agent logic, behind models of a proxy and of a service."""

import copy

from edgesteer_agent.capacity.choice import make_sources
from edgesteer_agent.core.site import Site, SiteMemory
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.messages import Abilities, Announcement, Link
from tests.support.virtual_proxy import Call, VirtualProxy
from tests.support.virtual_service import VirtualService

SERVICE = "inspect"


class VirtualSite:
    """`rate` is a number, or a function of the time. `workers=0` is a site without the service. `told` has the
    service's settings, in place of the true `workers`."""

    def __init__(
        self, world, name, rate=0, workers=4, service_s=0.04, variation=0.5, clock_offset_s=0.0,
        serving="pool", told=None, **settings,
    ):  # fmt: skip
        self.world, self.name, self.rate = world, name, rate
        self.workers, self.service_s, self.variation = workers, service_s, variation
        self.clock_offset_s, self.request_bytes = clock_offset_s, 1000
        self.service_state = "up"
        self.abilities = Abilities(windows=True)
        self.reachable = self.online = True
        self.frozen = False
        service = {"listen": "0.0.0.0:1"}
        if workers:
            service |= {"peer_listen": f"{name}:2", "upstream": "service:3"}
            service |= {"workers": workers} if told is None else told
        fields = {"site": name, "broker": "mqtt://broker", "state_dir": "state", "services": {SERVICE: service}}
        self.settings = convert(fields | settings, AgentSettings, name)
        self.proxy, self.service = VirtualProxy(self), VirtualService(self, serving)
        self.memory, self.agent = SiteMemory(), None
        self._read_at = 0.0
        self.start_agent()
        world.at(world.now + world.rng.random() * 0.1, self._tick)
        self._next_arrival()

    @property
    def clock(self):
        return self.world.now + self.clock_offset_s

    @property
    def routing(self):
        return self.proxy.routing

    @property
    def serves(self):
        return self.workers > 0 and self.service_state != "down"

    def reaches(self, name):
        peer = self.world.sites[name]
        return self.reachable and peer.reachable and peer.serves and peer.routing.accepting

    def start_agent(self):
        self.agent_epoch = self.world.new_id()
        self.agent = Site(self.settings, self.agent_epoch, make_sources(self.settings), copy.deepcopy(self.memory))
        self.proxy.reading.timings.clear()

    def kill_agent(self):
        self.agent = None
        self.world.publish(
            self, Announcement(site=self.name, agent_epoch=self.agent_epoch, state="lost", services=[SERVICE])
        )

    def restart_proxy(self):
        self.proxy.restart()

    def reboot(self):
        self._observe()
        self.memory = self.agent.memory()
        self.restart_proxy()
        self.start_agent()

    def deliver(self, plan):
        if self.agent and not self.frozen:
            self.agent.receive(plan, self.clock)
            self._steer()

    def call(self, **fields):
        """A device's request, now."""
        came_at, call = self.world.now, Call(**{"request_bytes": self.request_bytes} | fields)
        self.proxy.arrive(call, lambda host, status: self.world.record(came_at, self, host, call, status))

    def _tick(self):
        self.world.at(self.world.now + 0.05, self._tick)
        if not self.agent or self.frozen:
            return
        reporting = self.clock >= self.agent.report_due_at
        if reporting or self.world.now - self._read_at >= 0.55:
            self._observe()
            self._steer()
        if reporting:
            service = self.agent.services[SERVICE]
            service.abilities, peers = self.abilities, service.peer_addresses()
            probed = {at: Link(self.reaches(peer), self.world.rtt_s(self.name, peer)) for peer, at in peers.items()}
            self.world.publish(self, self.agent.report(probed, self.clock))

    def _observe(self):
        self._read_at = self.world.now
        self.agent.observe(self.proxy.epoch, {SERVICE: self.proxy.read()}, self.clock)

    def _steer(self):
        self.proxy.routing = self.agent.routings(lambda address: address, self.clock)[SERVICE]
        self.agent.services[SERVICE].confirm(None, self.clock)

    def _next_arrival(self):
        rate = self.rate(self.world.now) if callable(self.rate) else self.rate
        gap_s = self.world.load_rng.expovariate(rate) if rate else 1
        self.world.at(self.world.now + min(gap_s, 0.05), self._arrive if gap_s < 0.05 else self._next_arrival)

    def _arrive(self):
        self._next_arrival()
        shape = 1 / max(self.variation, 0.01) ** 2
        self.call(work=self.world.load_rng.gammavariate(shape, 1 / shape))
