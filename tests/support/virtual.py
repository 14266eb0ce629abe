"""A whole fleet in memory, request by request, on a scripted clock. Agents and controllers are the real logic, and
talk in real bytes; only the proxies, the services and the broker are models."""

import heapq
import itertools
import math
import random
from statistics import fmean
from typing import NamedTuple

from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.messages import Lease, Plan, decode, encode
from edgesteer_controller.live.core import Core
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import unpack
from edgesteer_loadtest.model.network import Way
from edgesteer_loadtest.model.sharing import FairShare, SharedResource
from tests.support.virtual_site import SERVICE, VirtualSite


class Request(NamedTuple):
    came_at: float
    origin: str
    host: str | None
    ok: bool
    latency_s: float
    size_bytes: int

    @property
    def forwarded(self):
        return self.host not in (self.origin, None)


class VirtualController:
    def __init__(self, world, settings, clock_offset_s=0.0):
        self.world, self.clock_offset_s = world, clock_offset_s
        self.settings = convert({"broker": "mqtt://broker", "state_dir": "s", **settings}, ControllerSettings, "test")
        self.online, self.frozen, self.disk = True, False, {}
        self.start()
        world.at(world.now + 0.5, self._tick)

    @property
    def clock(self):
        return self.world.now + self.clock_offset_s

    @property
    def loop(self):
        return self.core.services[SERVICE]

    def site(self, name):
        return next(site for site in self.loop.view.sites if site.name == name)

    def start(self):
        self.id = self.world.new_id()
        stored = {service: (unpack(data), self.world.now - at) for service, (data, at) in self.disk.items()}
        self.core = Core(self.settings, self.id, stored, self.clock)

    def kill(self):
        self.core = None

    def deliver(self, message):
        if self.core and not self.frozen:
            self.core.receive(message, self.clock)

    def _tick(self):
        self.world.at(self.world.now + self.settings.slot, self._tick)
        if self.core and not self.frozen:
            outcomes = dict(self.core.tick(self.online and self.world.broker_up, self.clock))
            due = {service for service, loop in self.core.services.items() if loop.sites_heard}
            assert outcomes.keys() >= due, "a slot failed; see the log"
            for service, outcome in outcomes.items():
                self.disk[service] = outcome.checkpoint, self.world.now
                for message in outcome.messages:
                    self.world.publish(self, message)


class World:
    def __init__(self, seed=0, rtt_s=0.02):
        self.now, self.broker_up, self.report_delay_s = 0.0, True, 0.002
        self.rng, self.load_rng = random.Random(seed), random.Random(seed + 1)
        self.sites, self.controllers, self.requests, self.plans = {}, [], [], []
        self.uplinks_bps, self.bandwidths_bps = {}, {}  # by site, and by source and target; set before the first run
        self._rtt_s, self._ways, self._resources = rtt_s, {}, {}
        self._events, self._order, self._ids = [], itertools.count(), itertools.count(1)
        self._share = FairShare(self)

    def add_site(self, name, rate=0, **options):
        self.sites[name] = VirtualSite(self, name, rate, **options)
        return self.sites[name]

    def add_controller(self, clock_offset_s=0.0, **settings):
        self.controllers.append(VirtualController(self, settings, clock_offset_s))
        return self.controllers[-1]

    def new_id(self):
        return f"{next(self._ids):08x}"

    def rtt_s(self, one, other):
        return self._rtt_s[frozenset((one, other))] if isinstance(self._rtt_s, dict) else self._rtt_s

    def way(self, source, target):
        if (source, target) not in self._ways:
            limits = {
                ("out", source): self.uplinks_bps.get(source),
                ("link", source, target): self.bandwidths_bps.get((source, target)),
                ("in", target): self.uplinks_bps.get(target),
            }
            path = [self._resources.setdefault(key, SharedResource(bps / 8)) for key, bps in limits.items() if bps]
            self._ways[source, target] = Way(self, self._share, self.rtt_s(source, target) / 2, tuple(path))
        return self._ways[source, target]

    def time(self):
        return self.now

    def at(self, time, action):
        heapq.heappush(self._events, (_on_a_tick(max(time, self.now)), next(self._order), action))

    call_at = at

    def run(self, seconds):
        """Returns the requests that came in that time and were answered."""
        start, end, first = self.now, _on_a_tick(self.now + seconds), len(self.requests)
        while self._events and self._events[0][0] < end:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = end
        return [request for request in self.requests[first:] if request.came_at >= start]

    def publish(self, sender, message):
        if not (self.broker_up and sender.online):
            return
        topic, payload = message.topic(), encode(message)
        if isinstance(message, Plan):
            self.plans.append(message)
            readers = [site for site in self.sites.values() if site.settings.site.id == message.site]
        else:
            readers = self.controllers
        delay_s = 0.002 if isinstance(message, Plan | Lease) else self.report_delay_s
        for reader in readers:
            if reader.online:
                self.at(self.now + delay_s, lambda reader=reader: reader.deliver(decode(topic, payload)))

    def record(self, came_at, origin, host, call, status):
        size_bytes = call.request_bytes + call.answer_bytes
        self.requests.append(
            Request(came_at, origin.name, host and host.name, status == 200, self.now - came_at, size_bytes)
        )


def _on_a_tick(time):
    """A binary fraction, so that a clock's offset changes no difference of times."""
    return math.ceil(time * 2**24) / 2**24


def mean_latency_s(requests):
    return fmean(request.latency_s for request in requests)


def forwards(requests):
    return sum(request.forwarded for request in requests)


def failures(requests):
    return sum(not request.ok for request in requests)


def share(requests, origin, host):
    own = [request for request in requests if request.origin == origin]
    return sum(request.host == host for request in own) / len(own)
