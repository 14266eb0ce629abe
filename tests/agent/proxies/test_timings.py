"""What each real proxy tells of a request, and when it begins to count one."""

import time
from contextlib import closing

import pytest

from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.routing import SCALE
from tests.support.basics import wait_for
from tests.support.traffic import begin, call, connect, finish


@pytest.fixture
def forwarding(gateway):
    north, south = gateway("north"), gateway("south", same_kind=True)
    north.meet(south)
    north.steer(local_share=0, guard=1, weights={"south": SCALE})
    return north, south


def slow_head_then_slow_body(handler):
    time.sleep(0.3)
    handler.wfile.write(b"HTTP/1.1 201 X\r\nx-edgesteer-took: 0\r\ncontent-length: 3000\r\n\r\n" + bytes(1000))
    time.sleep(0.2)
    handler.wfile.write(bytes(2000))


def test_a_forward_is_timed_in_its_parts_at_both_sites(forwarding):
    north, south = forwarding
    south.service.scripts["/"] = slow_head_then_slow_body
    began_at = time.time()
    answer = call(north.port, body=bytes(200_000), headers={"x-edgesteer-hop": "1"})
    (sent,), (served,) = north.await_timings(1), south.await_timings(1)
    assert (sent.destination, served.destination) == ("south", INBOUND)
    for timing in (sent, served):
        assert (timing.status, timing.is_whole) == (201, True)
        assert 200_000 <= timing.request_bytes < 201_000 and 3000 <= timing.answer_bytes < 4000
        assert began_at - 0.01 <= timing.began_at and timing.ended_at <= time.time()
        assert 0.29 <= timing.head_s <= timing.duration_s and timing.duration_s >= 0.49
    assert sent.answer_s == pytest.approx(sent.duration_s - sent.head_s, abs=0.002)
    assert sent.network_s == pytest.approx(sent.head_s - sent.connect_s - served.head_s, abs=0.02)
    for headers in (answer.headers, south.service.heads[-1]):
        assert not [name for name in headers if "edgesteer" in name.lower()]


def test_only_a_sender_that_asks_is_told_the_time_taken(gateway):
    north = gateway("north")
    hop = {"x-edgesteer-hop": "1"}
    north.service.extra_headers = "x-edgesteer-took: 77777\r\n"
    assert 0 <= float(call(north.peer_port, headers=hop).headers["x-edgesteer-took"]) < 77777
    for port, headers, body in (
        (north.peer_port, {}, b"x"),
        (north.port, hop, b"x"),
        (north.peer_port, hop, bytes(5_000_000)),
    ):
        assert call(port, body=body, headers=headers).headers["x-edgesteer-took"] is None


def test_requests_that_end_badly_are_timed_too(gateway):
    north = gateway("north", timeout="500ms")

    def break_off(handler):
        handler.wfile.write(b"HTTP/1.1 200 X\r\ncontent-length: 10\r\n\r\nhalf")
        time.sleep(0.1)
        handler.close_connection = True

    north.service.scripts = {"/half": break_off, "/none": lambda handler: setattr(handler, "close_connection", True)}
    assert [call(north.port, path).status for path in ("/hold", "/none", "/half")] == [504, 502, 0]
    north.service.status = 500
    call(north.port)
    late, none, half, failed = north.await_timings(4)
    assert [timing.status for timing in (late, none, half, failed)] == [0, 0, 0, 500]
    assert (late.head_s, none.head_s) == (None, None) and half.head_s is not None
    assert late.duration_s >= 0.49
    assert north.read().answers[LOCAL] == 2


def test_an_open_stream_shows_as_an_answer_with_no_timing(forwarding):
    north, south = forwarding

    def stream(handler):
        handler.wfile.write(b"HTTP/1.1 200 X\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n")
        south.service.hold("stream")
        handler.wfile.write(b"0\r\n\r\n")

    south.service.scripts["/"] = stream
    connection = begin(north.port, method="GET")
    wait_for(lambda: north.read().answers["south"] == 1, "the head to come")
    for reading, place in ((north.read(), "south"), (south.read(), LOCAL)):
        assert (reading.in_flight[place], reading.answers[place]) == (1, 1)
        assert reading.taken_at == pytest.approx(time.time(), abs=5)
    assert (north.timings, north.read().counts["south"].requests) == ([], 1)
    south.service.release.set()
    assert finish(connection).body == b"x"
    assert north.await_timings(1)[0].answer_s == 0


@pytest.mark.parametrize("port", ["port", "peer_port"])
def test_an_upload_is_not_work_until_it_has_come(gateway, port):
    north = gateway("north", timeout="300ms")
    north.steer(limit=1, inbound_limit=1, max_in_flight=1)
    upload = begin(getattr(north, port), headers={"content-length": 900_000}, body=bytes(500_000))
    for _ in range(4):
        time.sleep(0.15)
        upload.sendall(bytes(100_000 - 1))
    assert (north.read().in_flight[LOCAL], len(north.service.heads)) == (0, 0)
    assert call(north.port).status == 200
    upload.sendall(bytes(4))
    assert len(finish(upload).body) == 900_000
    timing = north.await_timings(2)[1]
    assert timing.is_whole and timing.upload_s >= 0.5 and timing.duration_s < timing.upload_s


def test_large_and_chunked_bodies_flow_on(forwarding):
    north, _ = forwarding
    assert len(call(north.port, body=bytes(5_000_000)).body) == 5_000_000
    chunked = begin(north.port, headers={"transfer-encoding": "chunked"}, body=b"2\r\nab\r\n")
    north.await_in_flight(1, "south")
    chunked.sendall(b"1\r\nc\r\n0\r\n\r\n")
    assert finish(chunked).body == b"abc"
    assert [timing.is_whole for timing in north.await_timings(2)] == [False, False]


@pytest.mark.parametrize("is_chunked", [False, True], ids=["a length", "chunked"])
def test_a_forward_that_expects_100_continue_counts_once(forwarding, is_chunked):
    north, south = forwarding
    framing = {"transfer-encoding": "chunked"} if is_chunked else {"content-length": 3}
    connection = begin(north.port, headers={"expect": "100-continue", **framing})
    assert b" 100 " in connection.recv(4096)
    connection.sendall(b"3\r\nabc\r\n0\r\n\r\n" if is_chunked else b"abc")
    assert finish(connection).body == b"abc"
    assert [timing.status for timing in north.await_timings(1) + south.await_timings(1)] == [200, 200]
    reading = north.read()
    assert (reading.counts["south"].requests, reading.answers["south"]) == (1, 1)
    assert south.read().counts[INBOUND].requests == 1


def test_a_service_that_hangs_up_on_a_kept_connection_fails_at_both_sites(forwarding):
    north, south = forwarding
    with closing(connect(north.port)) as kept:
        assert call(kept).status == 200
        south.service.status = "hang up"
        assert call(kept).status != 200
    for site in (north, south):
        assert [timing.failed for timing in site.await_timings(2)] == [False, True]
        assert sum(counts.errors for counts in site.read().counts.values()) == 1
