"""What each real proxy does with a routing."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.routing import whole_weights
from tests.support.basics import wait_for
from tests.support.traffic import Load, call, connect, open_websocket, sites_of


def hold(pool, gateway, count):
    """Put `count` more requests in flight at the gateway's own service."""
    before = len(gateway.service.holding)
    held = [pool.submit(call, gateway.port, "/hold") for _ in range(count)]
    wait_for(lambda: len(gateway.service.holding) == before + count, "the requests to be in flight")
    return held


def test_requests_follow_the_weights_and_are_counted_and_timed(gateway):
    north, south, west = gateway("north"), gateway("south"), gateway("west")
    north.meet(south, west)
    north.steer(local_share=7000, weights=whole_weights({"south": 2, "west": 1}))
    served = sites_of(north.port, 1000)
    assert served == pytest.approx({"north": 700, "south": 200, "west": 100}, abs=75)
    timings = []
    wait_for(lambda: timings.extend(north.read().timings) or len(timings) >= 200, "timings")
    reading = north.read()
    assert (reading.arrivals, reading.failed) == (1000, 0)
    for destination, name in ((LOCAL, "north"), ("south", "south"), ("west", "west")):
        assert reading.counts[destination].requests == served[name]
        assert reading.counts[destination].bytes > 50 * served[name]
        assert reading.counts[destination].errors == 0
    assert {timing.destination for timing in timings} == {LOCAL, "south", "west"}
    assert (south.read().arrivals, south.read().counts[INBOUND].requests) == (0, served["south"])


def test_a_split_holds_when_it_is_nudged_every_two_requests(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    remote = 0
    for slot in range(500):
        north.steer(local_share=9000 + slot % 2, weights={"south": 10_000})
        remote += sites_of(north.port, 4 if slot % 2 else 0)["south"] + sites_of(north.port, 1)["south"]
    assert 0.065 <= remote / 1500 <= 0.135  # over four standard deviations each way


def test_a_zero_share_gets_nothing(gateway):
    north, south, west = gateway("north"), gateway("south"), gateway("west")
    north.meet(south, west)
    north.steer(local_share=0, weights=whole_weights({"south": 0.002, "west": 0}))
    assert sites_of(north.port, 200) == {"south": 200}


def test_the_guard_spills_exactly_from_its_limit(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(guard=3, weights={"south": 10_000})
    with ThreadPoolExecutor() as pool, closing(open_websocket(north.port)):
        held = hold(pool, north, 2)
        assert sites_of(north.port, 20) == {"north": 20}
        held += hold(pool, north, 1)
        assert sites_of(north.port, 20) == {"south": 20}
        big = call(north.port, body=bytes(5_000_000))
        assert (big.site, len(big.body)) == ("south", 5_000_000)
        north.steer(guard=4)
        assert sites_of(north.port, 5) == {"north": 5}
        north.service.release.set()
    assert [answer.result().status for answer in held] == [200] * 3
    assert north.read().counts[LOCAL].errors == 0


@pytest.mark.parametrize("body", [b"", bytes(100_000)], ids=["no body", "a body"])
def test_a_long_spill_harms_no_request_in_flight(gateway, body):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(guard=1, weights={"south": 10_000})
    with ThreadPoolExecutor() as pool, closing(connect(north.port)) as connection:
        (held,) = hold(pool, north, 1)
        served = Counter(call(connection, body=body).site for _ in range(1500))
        north.service.release.set()
    assert (held.result().status, served) == (200, {"south": 1500})


def test_past_the_limit_the_excess_gets_503_and_nothing_spills_without_a_guard(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(limit=3, weights={"south": 10_000})
    with ThreadPoolExecutor() as pool:
        hold(pool, north, 3)
        assert sites_of(north.port, 5) == {503: 5}
        north.service.release.set()
    reading = north.read()
    assert (reading.failed, reading.counts[LOCAL].errors) == (5, 0)


def test_plans_that_point_at_each_other_make_one_hop_and_then_a_503(gateway):
    north, south = gateway("north"), gateway("south", same_kind=True)
    for one, other in ((north, south), (south, north)):
        one.meet(other)
        one.steer(local_share=0, weights={other.name: 10_000})
    assert (sites_of(north.port, 20), sites_of(south.port, 20)) == ({"south": 20}, {"north": 20})
    north.service.stop()
    south.service.stop()
    assert sites_of(north.port, 10) == {503: 10}
    assert south.read().counts["north"].requests == 20
    wait_for(lambda: not north.read().up["south"], "the peer to be seen down")
    assert sites_of(north.port, 5) == {503: 5}


def test_peers_take_over_from_a_dead_service_with_no_new_routing(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(weights={"south": 10_000})
    north.service.stop()
    assert sites_of(north.port, 20) == {"south": 20}
    wait_for(lambda: not north.read().up[LOCAL], "the service to be seen down")
    assert (north.read().counts["south"].requests, north.read().counts[LOCAL].errors) == (20, 0)
    north.service.start()
    wait_for(lambda: call(north.port).site == "north", "the service to be used again")


def test_a_dead_peer_costs_no_request(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=0, weights={"south": 10_000})
    assert sites_of(north.port, 5) == {"south": 5}
    south.driver.actuator.stop()
    assert sites_of(north.port, 20) == {"north": 20}
    assert north.read().counts["south"].requests == 5


@pytest.mark.parametrize("local_share", [0, 10_000])
def test_a_request_that_reached_a_service_is_never_sent_again(gateway, local_share):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=local_share, guard=8, weights={"south": 10_000})
    for status in (503, "hang up"):
        for service in (north.service, south.service):
            service.status = status
            service.extra_headers = "x-edgesteer-unsent: true\r\nx-envoy-overloaded: true\r\n"
        answer = call(north.port, headers={"x-envoy-retry-on": "5xx,reset"})
        assert answer.status in (0, 502, 503)  # HAProxy 3 passes a hang-up on, if the connection had been idle
        assert north.service.seen[answer.id] + south.service.seen[answer.id] == 1
    assert [timing.failed for timing in north.await_timings(2)] == [True, True]
    assert north.read().counts[LOCAL if local_share else "south"].errors == 2


def test_a_keep_alive_client_follows_a_new_split_and_a_websocket_stays_open(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=9000, weights={"south": 10_000})
    with closing(connect(north.port)) as connection, closing(open_websocket(north.port)) as websocket:
        before = sum(call(connection).site == "south" for _ in range(200))
        north.steer(local_share=2000)
        after = sum(call(connection).site == "south" for _ in range(200))
        websocket.sendall(b"still here")
        assert websocket.recv(100) == b"still here"
    assert before < 50 and after > 130


def test_weights_change_and_sites_come_and_go_under_load_with_no_failure(gateway):
    north, south, west = gateway("north"), gateway("south"), gateway("west")
    with Load(north.port, 150) as load:
        for change in range(100):
            newcomer = f"site{change // 4}"  # more names than server slots
            peers = {"south": south.address, newcomer: west.address}
            north.steer(
                local_share=change * 37 % 100 * 50, peers=peers, weights=whole_weights({"south": 1, newcomer: 2})
            )
            wait_for(lambda count=change: len(load.answers) > 2 * count, "traffic", every=0.005)
    assert load.failures() == []
    counts = north.read().counts
    assert len(counts) > len(SERVER_SLOTS)
    forwarded = sum(count.requests for key, count in counts.items() if key not in (LOCAL, INBOUND))
    assert forwarded == sum(answer.site != "north" for answer in load.answers) > 0


def test_peers_are_told_when_a_site_does_not_accept(gateway):
    north, south = gateway("north"), gateway("south", same_kind=True)
    north.meet(south)
    south.steer(accepting=False)
    wait_for(lambda: not north.read().up["south"], "the peer to be seen down")
    assert call(south.peer_port).status == 200
    south.steer(accepting=True)
    wait_for(lambda: north.read().up["south"], "the peer to be seen up")
    assert south.read().counts[INBOUND].requests == 1
