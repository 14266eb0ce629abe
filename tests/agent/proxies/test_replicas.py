"""Several replicas at one site, behind each real proxy."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import SCALE
from tests.support.basics import wait_for
from tests.support.traffic import Service, begin, call, finish, sites_of, websocket_offer


@pytest.fixture
def replicas(gateway):
    made = [Service(name) for name in "abc"]
    yield made
    for replica in made:
        replica.stop()


def held_at(replicas):
    return [len(replica.holding) for replica in replicas]


def test_the_least_busy_replica_serves_and_the_cap_and_the_guard_are_the_sites(gateway, replicas):
    north, south = gateway("north", upstream=[each.address for each in replicas]), gateway("south")
    north.meet(south)
    north.steer(max_in_flight=6, guard=8, weights={"south": SCALE})
    connections = []
    for number in range(8):
        connections.append(begin((north.port, north.peer_port)[number % 2], "/hold", {"x-id": number}, "GET"))
        north.await_in_flight(number + 1)
        wait_for(lambda count=number + 1: sum(held_at(replicas)) >= min(count, 6), "it to reach a replica")
    assert (held_at(replicas), sites_of(north.port, 3)) == ([2, 2, 2], {"south": 3})
    replicas[1].release.set()
    if north.settings.proxy == "envoy":  # HAProxy has a queue for each replica
        wait_for(lambda: held_at(replicas) == [2, 4, 2], "the replica that is free to take those that wait")
    for replica in replicas:
        replica.release.set()
    assert [finish(connection).status for connection in connections] == [200] * 8
    assert north.read().counts[LOCAL].requests == 4


def test_each_replica_has_its_own_health_and_the_site_is_up_while_any_is(gateway, replicas):
    north = gateway("north", upstream=[each.address for each in replicas], health_path="/health")
    first, second, third = replicas
    assert sites_of(north.port, 30).keys() == {"a", "b", "c"}
    first.stop()
    assert sites_of(north.port, 10) + sites_of(north.peer_port, 10) == pytest.approx({"b": 10, "c": 10}, abs=9)
    second.scripts["/health"] = lambda handler: handler.send_error(500)
    wait_for(lambda: sites_of(north.port, 6) == {"c": 6}, "the sick replica to be left")
    assert north.read().up[LOCAL]
    north.steer(replicas=(*north.routing.replicas[:2], None))
    wait_for(lambda: not north.read().up[LOCAL], "the site to be seen down")
    served = sum(third.seen.values()) - third.seen[None]
    assert sites_of(north.port, 3) == {503: 3}
    first.start()
    wait_for(lambda: sites_of(north.port, 3) == {"a": 3}, "the replica to be used again")
    assert sum(third.seen.values()) - third.seen[None] == served


def test_a_forward_that_is_refused_waits_at_home_within_the_cap(gateway, replicas):
    north, south = gateway("north", upstream=[each.address for each in replicas]), gateway("south")
    north.meet(south)
    north.steer(max_in_flight=2, guard=2, weights={"south": SCALE})
    south.steer(inbound_limit=0)
    connections = []
    for number, offer in enumerate(({}, {}, {}, websocket_offer())):
        connections.append(begin(north.port, "/hold", {"x-id": number, **offer}, "GET"))
        north.await_in_flight(number + 1)
    wait_for(lambda: sum(held_at(replicas)) >= 2, "two to reach the replicas")
    assert north.read().in_flight["south"] == 0 and sum(held_at(replicas)) == 2
    for replica in replicas:
        replica.release.set()
    assert [finish(connection).status for connection in connections] == [200] * 4
    assert [(timing.destination, timing.status) for timing in north.await_timings(4)] == [(LOCAL, 200)] * 4
    for replica in replicas:
        assert not [name for head in replica.heads for name in head if "edgesteer" in name.lower()]
        assert all(head.get_all("x-forwarded-for") == ["127.0.0.1"] for head in replica.heads)
    assert (north.read().counts[LOCAL].requests, north.read().answers[LOCAL]) == (4, 4)


def test_a_large_body_can_wait_for_a_replica(gateway, replicas):
    north = gateway("north", upstream=[each.address for each in replicas])
    north.steer(max_in_flight=1)
    held = begin(north.port, "/hold", method="GET")
    north.await_in_flight(1)
    with ThreadPoolExecutor() as pool:
        large = pool.submit(call, north.port, body=bytes(20_000_000))
        north.await_in_flight(2)
        time.sleep(0.3)
        for replica in replicas:
            replica.release.set()
    assert (finish(held).status, len(large.result().body)) == (200, 20_000_000)
