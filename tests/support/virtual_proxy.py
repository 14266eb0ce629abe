"""A site's proxy in memory. It follows `Routing.choose`, and reads out what the real ones do."""

from collections import Counter, deque
from dataclasses import dataclass

from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Reading, Timing
from edgesteer_agent.routing import SCALE, Routing
from edgesteer_common.config.values import Address

_REFUSED = 425
_HANDLING_S = 2e-5  # a proxy takes a batch one by one


@dataclass
class Call:
    """`work` is in service times. A `status` is what any service answers. A stream goes on after its head."""

    work: float = 1.0
    request_bytes: int = 1000
    answer_bytes: int = 0
    status: int = 200
    stream_s: float = 0.0
    stream_works: bool = False


class VirtualProxy:
    def __init__(self, site):
        self.site, self.world = site, site.world
        self.routing = Routing((Address("service:3"),), limit=400)
        self.in_flight = Counter()
        self._queue, self._at_service, self._busy_until = deque(), 0, 0.0
        self.restart()

    def restart(self):
        self.epoch, self.reading = self.world.new_id(), Reading(counts={LOCAL: Counts()}, answers={LOCAL: 0})

    def read(self):
        up = {peer: self.site.reaches(peer) for peer in self.routing.peers} | {LOCAL: self.site.serves}
        old, timings = self.reading, self.reading.timings
        old.timings = []
        counts, answers = dict(old.counts), dict.fromkeys(up, 0) | old.answers
        return Reading(old.arrivals, old.failed, dict(self.in_flight), counts, up, timings, answers, self.site.clock)

    def arrive(self, call, done):
        """`done` is given the site that served, if any, and the status."""

        def finish(host, status):
            self.reading.failed += not 0 < status < 500
            done(host, status)

        self.reading.arrivals += 1
        self._busy_until = max(self._busy_until, self.world.now) + _HANDLING_S
        self.world.at(self._busy_until, lambda: self._place(call, finish, tried=()))

    def _place(self, call, done, tried):
        routing, rng = self.routing, self.world.rng
        if not self.site.abilities.guard:
            routing = Routing(**vars(routing) | {"guard": None, "local_share": routing.unguarded_share})
        elif not self.site.abilities.windows and routing.guard is not None:
            spills = self.in_flight[LOCAL] >= routing.guard
            routing = Routing(**vars(routing) | {"guard": None, "local_share": 0 if spills else routing.local_share})
        draws = int(rng.random() * SCALE), int(rng.random() * SCALE), int(rng.random() * SCALE)
        place = routing.choose(self.in_flight, _Up(self.site, tried), draws)
        if place is None:
            done(None, 503)
        elif place == LOCAL:
            self._serve(LOCAL, call, lambda: None, lambda status: done(self.site, status))
        else:
            self._forward(self.world.sites[place], call, done, tried)

    def _serve(self, origin, call, on_head, done):
        began_at, head_s = self.world.now, None
        self.in_flight[LOCAL] += 1

        def head():
            nonlocal head_s
            head_s = self.world.now - began_at
            self._count_answer(LOCAL)
            on_head()

        def end(status):
            self.in_flight[LOCAL] -= 1
            self._at_service -= 1
            self._count(self._timing(origin, call, began_at, status, head_s=head_s))
            self._dequeue()
            done(status)

        self._queue.append(lambda: self.site.service.take(call, origin == INBOUND, head, end))
        self._dequeue()

    def _dequeue(self):
        while self._queue and self._at_service < (self.routing.max_in_flight or float("inf")):
            self._at_service += 1
            self._queue.popleft()()

    def _forward(self, host, call, done, tried):
        world, began_at = self.world, self.world.now
        there, back = world.way(self.site.name, host.name), world.way(host.name, self.site.name)
        times = {}
        self.in_flight[host.name] += 1

        def reach():
            times["reached"] = world.now
            if host.serves and host.proxy.in_flight[LOCAL] < host.routing.inbound_limit and host.routing.accepting:
                host.proxy._serve(INBOUND, call, send_head, send_body)
            else:
                back.carry(0, lambda: end(_REFUSED))

        def send_head():
            times["network_s"] = times["reached"] - began_at + back.delay_s
            times["head_s"] = world.now - began_at + back.delay_s
            back.carry(0, lambda: self._count_answer(host.name))

        def send_body(status):
            back.carry(call.answer_bytes * (status == 200), lambda: end(status))

        def end(status):
            self.in_flight[host.name] -= 1
            if status == _REFUSED:
                self._place(call, done, (*tried, host.name))
                return
            head_s = times.get("head_s")
            answer_s = 0 if head_s is None or call.stream_s else max(world.now - began_at - head_s, 0)
            parts = {"head_s": head_s, "network_s": times.get("network_s"), "answer_s": answer_s}
            self._count(self._timing(host.name, call, began_at, status, **parts))
            done(host, status)

        there.carry(call.request_bytes, reach)

    def _timing(self, place, call, began_at, status, **parts):
        sizes = call.request_bytes, call.answer_bytes * (status == 200)
        return Timing(place, self.site.clock, self.world.now - began_at, status, *sizes, **parts)

    def _count_answer(self, place):
        self.reading.answers[place] = self.reading.answers.get(place, 0) + 1

    def _count(self, timing):
        added = Counts(1, timing.request_bytes + timing.answer_bytes, not 0 < timing.status < 500)
        self.reading.counts[timing.destination] = self.reading.counts.get(timing.destination, Counts()).plus(added)
        self.reading.timings.append(timing)


class _Up:
    def __init__(self, site, tried):
        self._site, self._tried = site, tried

    def __contains__(self, place):
        if place == LOCAL:
            return self._site.serves
        return place is not None and place not in self._tried and self._site.reaches(place)
