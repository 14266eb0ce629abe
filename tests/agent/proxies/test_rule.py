"""Each real proxy chooses as `Routing.choose` does, with requests held in flight."""

import random
import select
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import SCALE, UNBOUNDED, Window, whole_weights
from tests.support.basics import wait_for
from tests.support.traffic import begin, call, finish, open_websocket, sites_of, websocket_offer


class Holder:
    """Sends requests that stay in flight, and tells where each one went."""

    def __init__(self, home, peers):
        self.home = home
        self.services = {LOCAL: home.service} | {peer.name: peer.service for peer in peers}
        self.held = {}
        self.sent = 0

    def in_flight(self):
        return Counter(place for place, _ in self.held.values())

    def send(self, port):
        """The place that holds the new request, or None if it got a 503."""
        self.sent += 1
        name = f"held{self.sent}"
        connection = begin(port, "/hold", {"x-id": name, "content-length": 0})

        def places():
            return [place for place, service in self.services.items() if name in service.holding]

        wait_for(lambda: places() or select.select([connection], [], [], 0)[0], "it to be placed", every=0.002)
        if not places():
            assert finish(connection).status == 503
            return None
        self.held[name] = places()[0], connection
        return places()[0]

    def end(self, name):
        place, connection = self.held.pop(name)
        self.services[place].let_go(name)
        assert finish(connection).status == 200
        self.home.await_in_flight(self.in_flight()[place], place)


def random_window(rng, scale):
    return Window(
        guard=rng.randrange(5),
        size=rng.randrange(3 * scale),
        growth=rng.choice([0, 34, 100, 250]),
        limit=rng.choice([2 * scale, 4 * scale, UNBOUNDED]),
    )


def random_routing(rng, names):
    """Shares are all or nothing, so that the draws decide nothing."""
    weighted = rng.sample(names, rng.choice([0, 1, 2, 3, 3, 3]))
    guard = rng.choice([None, 0, 1, 2, 3, 4])
    return {
        "guard": guard,
        "limit": rng.randrange(3, 9),
        "local_share": rng.choice([0, SCALE, SCALE, SCALE]),
        "weights": whole_weights({name: rng.choice([1, 1, 2, 5]) for name in weighted[: 1 if guard is None else 3]}),
        "windows": {name: random_window(rng, 1) for name in weighted if rng.random() < 0.8},
        "site_window": random_window(rng, 3) if rng.random() < 0.5 else Window(),
        "trial_peer": rng.choice(names),
        "trial_share": SCALE if rng.random() < 0.1 else 0,
    }


def test_each_request_goes_where_the_rule_says(gateway):
    rng = random.Random(7)
    north, *peers = (gateway(name) for name in ("north", "south", "west", "east"))
    north.meet(*peers)
    holder, names, outcomes = Holder(north, peers), [peer.name for peer in peers], Counter()
    up = {LOCAL, *names}
    for phase in ("all up", "a peer down", "home down too"):
        if phase == "a peer down":
            peers[0].steer(accepting=False)
            up.remove("south")
        if phase == "home down too":
            north.service.stop()
            up.remove(LOCAL)
        wait_for(lambda: {name for name in (LOCAL, *names) if north.read().up[name]} == up, phase)
        for _ in range(30 if phase == "all up" else 12):
            north.steer(**random_routing(rng, names))
            for name in rng.sample(sorted(holder.held), len(holder.held) * 2 // 3):
                holder.end(name)
            if LOCAL in up and rng.random() < 0.3:
                assert holder.send(north.peer_port) == LOCAL
            for _ in range(8):
                in_flight = holder.in_flight()
                expected = north.routing.choose(in_flight, up, (0, 0, 0))
                assert holder.send(north.port) == expected, (in_flight, up, north.routing)
                outcomes[expected] += 1
        for name in list(holder.held):
            holder.end(name)
    assert min(outcomes[place] for place in (None, LOCAL, *names)) >= 10, outcomes


def test_a_trial_share_is_drawn_apart_from_the_local_share(gateway):
    north, south, west = gateway("north"), gateway("south"), gateway("west")
    north.meet(south, west)
    north.steer(guard=5, local_share=5000, weights={"south": SCALE}, trial_peer="west", trial_share=2000)
    assert sites_of(north.port, 500) == pytest.approx({"west": 100, "north": 200, "south": 200}, abs=48)


def test_the_service_never_gets_more_than_its_cap_and_the_rest_wait_their_turn(gateway):
    north = gateway("north")
    north.steer(max_in_flight=2)
    waiting = []
    for number, port in enumerate([north.port, north.peer_port] * 3):
        offer = websocket_offer() if number == 4 else {}
        waiting.append(begin(port, "/hold", {"x-id": number, **offer}, "GET"))
        north.await_in_flight(number + 1)

    def has_got(count):
        wait_for(lambda: len(north.service.holding) >= count, f"{count} requests to reach the service")
        north.read()
        return north.service.holding == set(map(str, range(count)))

    assert has_got(2)
    north.service.let_go("0")
    assert has_got(3)
    north.steer(max_in_flight=3)
    assert has_got(4)
    north.steer(max_in_flight=None)
    assert has_got(6)
    north.service.release.set()
    assert [finish(connection).status for connection in waiting] == [200] * 6
    assert len(north.service.heads) == 6


def test_tunnels_fill_neither_the_cap_nor_a_window(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(max_in_flight=1, guard=1, weights={"south": SCALE}, windows={"south": Window(limit=1)})
    north.steer(site_window=Window(limit=1))
    with ExitStack() as tunnels:
        for local_share, site in ((SCALE, "north"), (0, "south")):
            north.steer(local_share=local_share)
            for _ in range(2):
                tunnels.enter_context(closing(open_websocket(north.port)))
                north.supervise()
            assert sites_of(north.port, 3) == {site: 3}
        north.await_in_flight(0, "south")
        reading = north.read()
        assert (reading.in_flight[LOCAL], reading.answers[LOCAL], reading.answers["south"]) == (0, 3, 3)
        assert reading.counts["south"].requests == 5
    wait_for(lambda: not any(len(one.service.connections) > 1 for one in (north, south)), "the tunnels to close")
    assert len(north.await_timings(6)) == 6


def test_an_offer_to_upgrade_lifts_no_limit(gateway):
    north = gateway("north")
    north.steer(limit=2, inbound_limit=2)
    held = [begin(north.port, "/hold", {"x-id": number, **websocket_offer()}, "GET") for number in range(2)]
    north.await_in_flight(2)
    for port in (north.port, north.peer_port):
        assert finish(begin(port, "/hold", websocket_offer(), "GET")).status == 503
    north.service.release.set()
    assert [finish(connection).status for connection in held] == [200] * 2


def test_a_connection_that_was_busy_when_its_peer_moved_is_not_used_again(gateway):
    north, old, new = gateway("north"), gateway("old"), gateway("new")
    north.meet(old)
    north.steer(local_share=0, weights={"old": SCALE})
    busy = begin(north.port, "/hold")
    wait_for(lambda: old.service.holding, "the request to be held")
    north.steer(peers={"old": new.address})
    old.service.release.set()
    finish(busy)
    wait_for(lambda: north.steer() or call(north.port).site != "north", "forwards to go on")
    assert sites_of(north.port, 3) == {"new": 3}
