"""What a peer's proxy turns away goes elsewhere; what reached a service never does."""

import pytest

from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.routing import SCALE, Window
from tests.support.traffic import begin, call, finish, sites_of

HOP = {"x-edgesteer-hop": "1"}


@pytest.mark.parametrize("same_kind", [True, False], ids=["the same proxy", "HAProxy"])
@pytest.mark.parametrize("cause", ["full", "dead"])
def test_a_refused_forward_goes_home_with_its_body_and_is_not_counted(gateway, same_kind, cause):
    north, south = gateway("north"), gateway("south", same_kind)
    north.meet(south)
    north.steer(local_share=0, guard=1, weights={"south": SCALE})
    south.steer(inbound_limit=0) if cause == "full" else south.service.stop()
    for size in (900_000, 1):
        answer = call(north.port, body=bytes(size))
        assert (answer.status, answer.site, len(answer.body)) == (200, "north", size)
        assert not [name for name in (*answer.headers, *north.service.heads[-1]) if "edgesteer" in name.lower()]
        assert north.service.heads[-1].get_all("x-forwarded-for") == ["127.0.0.1"]
    assert [timing.destination for timing in north.await_timings(2)] == [LOCAL, LOCAL]
    mine, theirs = north.read(), south.read()
    assert (mine.arrivals, mine.failed, mine.counts[LOCAL].requests) == (2, 0, 2)
    assert (mine.counts["south"].requests, mine.counts["south"].errors, mine.answers["south"]) == (0, 0, 0)
    assert (theirs.counts[INBOUND].requests, theirs.counts[INBOUND].errors, theirs.answers[LOCAL]) == (0, 0, 0)
    assert (theirs.counts[LOCAL].requests, theirs.counts[LOCAL].errors, south.timings) == (0, 0, [])


def test_with_no_room_at_home_a_refused_forward_tries_each_open_window_and_then_gets_503(gateway):
    north, south, west = gateway("north"), gateway("south"), gateway("west")
    north.meet(south, west)
    north.steer(limit=0, guard=0, weights={"south": 9000, "west": 1000})
    south.steer(inbound_limit=0)
    assert sites_of(north.port, 5) == {"west": 5}
    north.steer(windows={"west": Window(limit=0)})
    assert sites_of(north.port, 5) == {503: 5}
    north.steer(windows={})
    west.steer(inbound_limit=0)
    answer = call(north.port)
    assert (answer.status, answer.headers["x-edgesteer-refused"]) == (503, None)
    reading = north.read()
    assert (reading.failed, reading.counts["south"].requests, reading.counts["west"].requests) == (6, 0, 5)


@pytest.mark.parametrize("gateway", ["envoy"], indirect=True)
def test_envoy_keeps_a_body_that_is_still_coming_for_another_try(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=0, guard=1, weights={"south": SCALE})
    south.steer(inbound_limit=0)
    connection = begin(north.port, headers={"transfer-encoding": "chunked"}, body=b"1\r\nx\r\n")
    north.await_in_flight(1)
    connection.sendall(b"1\r\ny\r\n0\r\n\r\n")
    assert (finish(connection).body, north.read().counts["south"].requests) == (b"xy", 0)


@pytest.mark.parametrize("gateway", ["haproxy"], indirect=True)
def test_a_refused_forward_that_cannot_be_kept_is_a_plain_503(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=0, guard=1, weights={"south": SCALE})
    south.steer(inbound_limit=0)
    answer = finish(begin(north.port, headers={"transfer-encoding": "chunked"}, body=b"1\r\nx\r\n"))
    assert (answer.status, answer.headers["x-edgesteer-refused"]) == (503, None)
    north.await_in_flight(0, "south")
    reading = north.read()
    assert (reading.counts["south"].requests, reading.answers["south"], north.timings) == (0, 0, [])


def test_only_a_sender_that_asks_is_refused_with_425(gateway):
    north = gateway("north")
    north.steer(limit=0, inbound_limit=0)
    asked = call(north.peer_port, headers=HOP)
    assert (asked.status, asked.headers["x-edgesteer-refused"]) == (425, "1")
    for answer in (call(north.peer_port), call(north.port, headers=HOP)):
        assert (answer.status, answer.headers["x-edgesteer-refused"]) == (503, None)


@pytest.mark.parametrize("local_share", [0, SCALE])
def test_a_service_cannot_pass_for_a_refusal(gateway, local_share):
    north, south = gateway("north"), gateway("south", same_kind=True)
    north.meet(south)
    north.steer(local_share=local_share, guard=8, weights={"south": SCALE})
    for status in (425, 200, 503):
        for service in (north.service, south.service):
            service.status, service.extra_headers = status, "x-edgesteer-refused: 1\r\nx-edgesteer-status: 425\r\n"
        answer = call(north.port)
        assert answer.status == status and not [name for name in answer.headers if "edgesteer" in name.lower()]
        assert north.service.seen[answer.id] + south.service.seen[answer.id] == 1
    assert [timing.status for timing in north.await_timings(3)] == [425, 200, 503]
    assert north.read().counts[LOCAL if local_share else "south"].requests == 3
    south.service.status = 425
    assert call(south.peer_port).status == 425
