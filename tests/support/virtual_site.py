"""One site in memory: the real agent logic, behind a model of a proxy and of a pool of workers."""

import copy
import heapq
from collections import Counter

from edgesteer_agent.capacity.workers import Workers
from edgesteer_agent.core.site import Site, SiteMemory
from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Reading, Timing
from edgesteer_agent.routing import SCALE, Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Announcement, Link

SERVICE = "inspect"


class VirtualSite:
    """`rate` is a number, or a function of the time. `workers=0` is a site without the service."""

    def __init__(self, world, name, rate=0, workers=4, service_s=0.04, variation=0.5, clock_offset_s=0.0, **settings):
        self.world, self.name, self.rate = world, name, rate
        self.workers, self.service_s, self.variation = workers, service_s, variation
        self.clock_offset_s, self.request_bytes = clock_offset_s, 1000
        self.service_state = "up"  # or "down", "failing"
        self.reachable = self.online = True
        self.frozen = False
        service = {"listen": "0.0.0.0:1"}
        if workers:
            service |= {"peer_listen": f"{name}:2", "upstream": "service:3", "workers": workers}
        fields = {"site": name, "broker": "mqtt://broker", "state_dir": "state", "services": {SERVICE: service}}
        self.settings = convert(fields | settings, AgentSettings, name)
        self.routing = Routing(Address("service:3"), limit=400)
        self.memory, self.agent = SiteMemory(), None
        self._free_at = [0.0] * workers
        self._in_flight = Counter()
        self._read_at = 0.0
        self.restart_proxy()
        self.start_agent()
        world.at(world.now + world.rng.random() * 0.1, self._tick)
        self._next_arrival()

    def start_agent(self):
        self.agent_epoch = self.world.new_id()
        sources = {SERVICE: Workers(self.workers)} if self.workers else {}
        self.agent = Site(self.settings, self.agent_epoch, sources, copy.deepcopy(self.memory))
        self.reading.timings.clear()

    def kill_agent(self):
        self.agent = None
        self.world.publish(
            self, Announcement(site=self.name, agent_epoch=self.agent_epoch, state="lost", services=[SERVICE])
        )

    def restart_proxy(self):
        self.proxy_epoch, self.reading = self.world.new_id(), Reading(counts={LOCAL: Counts()})

    def reboot(self):
        self.agent.observe(self.proxy_epoch, {SERVICE: self._read()}, self.clock)
        self.memory = self.agent.memory()
        self.restart_proxy()
        self.start_agent()

    @property
    def clock(self):
        return self.world.now + self.clock_offset_s

    def deliver(self, plan):
        if self.agent and not self.frozen:
            self.agent.receive(plan, self.clock)
            self._steer()

    def _tick(self):
        self.world.at(self.world.now + 0.05, self._tick)
        if not self.agent or self.frozen:
            return
        reporting = self.clock >= self.agent.report_due_at
        if reporting or self.world.now - self._read_at >= 0.55:
            self._read_at = self.world.now
            self.agent.observe(self.proxy_epoch, {SERVICE: self._read()}, self.clock)
            self._steer()
        if reporting:
            peers = self.agent.services[SERVICE].peer_addresses()
            probed = {at: Link(self._is_up(peer), self.world.rtt_s(self.name, peer)) for peer, at in peers.items()}
            self.world.publish(self, self.agent.report(probed, self.clock))

    def _read(self):
        up = {peer: self._is_up(peer) for peer in self.routing.peers} | {LOCAL: self.service_state != "down"}
        old, timings = self.reading, self.reading.timings
        old.timings = []
        return Reading(old.arrivals, old.failed, dict(self._in_flight), dict(old.counts), up, timings)

    def _steer(self):
        self.routing = self.agent.routings(lambda address: address, self.clock)[SERVICE]
        self.agent.services[SERVICE].confirm(None, self.clock)

    def _is_up(self, name):
        peer = self.world.sites[name]
        return self.reachable and peer.reachable and peer.service_state != "down" and peer.routing.accepting

    def _next_arrival(self):
        rate = self.rate(self.world.now) if callable(self.rate) else self.rate
        gap_s = self.world.load_rng.expovariate(rate) if rate else 1
        self.world.at(self.world.now + min(gap_s, 0.05), self._arrive if gap_s < 0.05 else self._next_arrival)

    def _arrive(self):
        self._next_arrival()
        self.reading.arrivals += 1
        came_at, host = self.world.now, self._choose()
        if host is None:
            self._finish(came_at, None, ok=False)
        elif host is self:
            self.serve(LOCAL, lambda ok: self._finish(came_at, self, ok))
        else:
            way_s = self.world.rtt_s(self.name, host.name) / 2
            self._in_flight[host.name] += 1

            def come_back(ok):
                self.world.at(self.world.now + way_s, lambda: self._finish(came_at, host, ok))

            self.world.at(came_at + way_s, lambda: host.serve(INBOUND, come_back))

    def _choose(self):
        routing, rng = self.routing, self.world.rng
        here = self.workers and self.service_state != "down"
        below_guard = routing.guard is None or self._in_flight[LOCAL] < routing.guard
        if here and below_guard and rng.randrange(SCALE) < routing.local_share:
            return self
        drawn = rng.choices(list(routing.weights), routing.weights.values()) if routing.weights else []
        peer = next((peer for peer in (*drawn, *routing.peers) if self._is_up(peer)), None)
        return self.world.sites[peer] if peer else self if here else None

    def serve(self, origin, answer):
        now = self.world.now
        if self.service_state == "down" or self._in_flight[LOCAL] >= self.routing.limit:
            answer(False)
            return
        ok, ends_at = self.service_state == "up", now + 0.001
        if ok:
            shape = 1 / max(self.variation, 0.01) ** 2
            ends_at = max(now, self._free_at[0]) + self.world.rng.gammavariate(shape, self.service_s / shape)
            heapq.heapreplace(self._free_at, ends_at)
        self._in_flight[LOCAL] += 1

        def leave():
            self._in_flight[LOCAL] -= 1
            self._count(origin, now, ok)
            answer(ok)

        self.world.at(ends_at, leave)

    def _finish(self, came_at, host, ok):
        self.reading.failed += not ok
        if host and host is not self:
            self._in_flight[host.name] -= 1
            self._count(host.name, came_at, ok)
        self.world.record(came_at, self, host, ok)

    def _count(self, key, came_at, ok):
        self.reading.counts[key] = self.reading.counts.get(key, Counts()).plus(Counts(1, self.request_bytes, not ok))
        self.reading.timings.append(Timing(key, self.clock, self.world.now - came_at))
