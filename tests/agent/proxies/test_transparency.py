"""A call through each real proxy, at home or through a peer, gives what a direct call would."""

import itertools
import select
import socket
import struct
import threading
import time
from contextlib import closing

import pytest

from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.routing import SCALE
from tests.support.basics import wait_for
from tests.support.certificates import Authority
from tests.support.traffic import Service, begin, call, connect, finish, open_websocket

CHUNKED = b"HTTP/1.1 200 X\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"


class Pair:
    """Two sites. `places` makes north send everything first to its own service and then to south's."""

    def __init__(self, gateway, **settings):
        self.north, self.south = gateway("north", **settings), gateway("south", same_kind=True, **settings)
        self.north.meet(self.south)
        self.port = self.north.port

    def places(self):
        for local_share, site in ((SCALE, self.north), (0, self.south)):
            self.north.steer(local_share=local_share, weights={"south": SCALE})
            yield site.service

    def tend_until(self, condition, what):
        wait_for(lambda: self.north.supervise() or self.south.supervise() or condition(), what, timeout=10)

    def tend_for(self, seconds):
        until = time.monotonic() + seconds
        self.tend_until(lambda: time.monotonic() > until, "the time to pass")


def read_until(connection, ending):
    data = b""
    while ending not in data:
        data += (more := connection.recv(65536))
        assert more, data
    return data


def test_headers_pass_as_they_were_sent(gateway):
    pair = Pair(gateway)
    sent = {"Authorization": "Bearer " + "A" * 32_000, "SOAPAction": "read", "Content-Type": "text/xml"}
    sent |= {f"x-field-{number}": "1" for number in range(80)}
    for service in pair.places():
        service.extra_headers = f"Content-Type: text/xml\r\nETag: 1\r\nSet-Cookie: a={'b' * 32_000}\r\n"
        answer = call(pair.port, headers=sent)
        assert (answer.site, len(answer.headers["set-cookie"])) == (service.name, 32_002)
        assert dict(service.heads[-1]).items() >= (sent | {"Content-Length": "1"}).items()
        assert {"Content-Type", "ETag", "Set-Cookie"} <= set(answer.headers)


@pytest.mark.parametrize("lines", [[], ["192.0.2.7"], ["192.0.2.7, 192.0.2.8", "192.0.2.9"]], ids=len)
def test_the_service_gets_one_x_forwarded_for_that_ends_with_the_device(gateway, lines):
    pair = Pair(gateway)
    for service in pair.places():
        headers = dict(zip(("x-forwarded-for", "X-Forwarded-For"), lines, strict=False))
        assert finish(begin(pair.port, headers=headers, method="GET")).site == service.name
        (seen,) = service.heads[-1].get_all("x-forwarded-for")
        assert seen.replace(" ", "") == ",".join([*lines, "127.0.0.1"]).replace(" ", "")


def test_an_optional_upgrade_is_an_ordinary_request(gateway):
    pair = Pair(gateway)
    h2c = {"connection": "Upgrade, HTTP2-Settings", "upgrade": "h2c", "http2-settings": "AAMAAABk"}
    for service in pair.places():
        for offer in ({"connection": "Upgrade", "upgrade": "TLS/1.2"}, h2c):
            answer = call(pair.port, body=b"body", headers=offer)
            assert (answer.status, answer.site, answer.body) == (200, service.name, b"body")
        assert service.heads[-1]["upgrade"] is None


def test_each_part_of_a_stream_passes_before_the_next_is_sent_and_only_silence_is_cut(gateway):
    pair, heard = Pair(gateway, timeout="500ms"), threading.Semaphore(0)

    def stream(handler):
        handler.wfile.write(CHUNKED)
        for number in range(40):
            handler.wfile.write(b"4\r\n<%02d>\r\n" % number)
            heard.acquire(timeout=5)
            time.sleep(0.02)
        handler.server.service.hold("silence")

    for service in pair.places():
        service.scripts["/"] = stream
        with begin(pair.port, method="GET") as connection:
            for number in range(40):
                read_until(connection, b"<%02d>" % number)
                heard.release()
            assert b"0\r\n\r\n" not in connection.makefile("rb").read()


def test_an_upload_that_flows_is_not_cut(gateway):
    pair = Pair(gateway, timeout="500ms")
    for service in pair.places():
        connection = begin(pair.port, headers={"transfer-encoding": "chunked"})
        for _ in range(10):
            connection.sendall(b"1\r\nx\r\n")
            time.sleep(0.1)
        connection.sendall(b"0\r\n\r\n")
        answer = finish(connection)
        assert (answer.site, answer.body) == (service.name, b"x" * 10)


@pytest.mark.parametrize("has_begun", [False, True], ids=["before the answer", "in a silent stream"])
def test_the_service_hears_of_a_hang_up_and_the_request_counts_once(gateway, has_begun):
    pair, working, heard = Pair(gateway), [], []

    def work(handler):
        handler.wfile.write(CHUNKED if has_begun else b"")
        working.append(handler)
        heard.extend(select.select([handler.connection], [], [], 20)[0])

    for service in pair.places():
        service.scripts["/"] = work
        del working[:], heard[:]
        closed, reset = (begin(pair.port, headers={"content-length": 1}, body=b"x") for _ in range(2))
        pair.tend_until(lambda: len(working) == 2, "the requests to reach the service")
        pair.tend_for(0.4)
        for connection in (closed, reset) if has_begun else ():
            read_until(connection, b"\r\n\r\n")
        assert heard == []
        reset.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        reset.close()
        closed.close()
        pair.tend_until(lambda: len(heard) == 2, "the service to hear of both")
    timings = pair.north.await_timings(4)
    assert [timing.destination for timing in timings] == [LOCAL, LOCAL, "south", "south"]
    assert {timing.status for timing in timings} == {200 if has_begun else 0}
    reading = pair.north.read()
    assert (reading.counts[LOCAL].requests, reading.counts["south"].requests) == (2, 2)
    assert (reading.counts[LOCAL].errors, reading.counts["south"].errors, reading.in_flight["south"]) == (0, 0, 0)
    pair.south.await_in_flight(0)
    theirs = pair.south.read().counts
    assert (reading.failed, theirs[INBOUND].requests, theirs[INBOUND].errors, theirs[LOCAL].errors) == (0, 2, 0, 0)


@pytest.mark.parametrize("gateway", ["haproxy"], indirect=True)  # Envoy takes every FIN for a hang-up
def test_a_device_that_only_half_closes_gets_its_answer(gateway):
    pair = Pair(gateway)
    for service in pair.places():
        connection = begin(pair.port, "/hold", {"content-length": 1}, body=b"x")
        connection.shutdown(socket.SHUT_WR)
        pair.tend_for(0.6)
        service.release.set()
        answer = finish(connection)
        assert (answer.site, answer.body) == (service.name, b"x")


def signs_connections_in(users):
    """As NTLM does: `start` gets a challenge, any other token signs the connection in."""

    def answer(handler):
        token = (handler.headers["authorization"] or " start").split(" ")[1]
        if token != "start":
            users[handler] = token
        user = users.get(handler, "")
        head = "200 X" if user else "401 X\r\nwww-authenticate: NTLM"
        handler.wfile.write(f"HTTP/1.1 {head}\r\ncontent-length: {len(user)}\r\n\r\n{user}".encode())

    return answer


@pytest.mark.parametrize(
    ("legs", "has_tls"),
    [(["NTLM start", "NTLM anna"], False), (["Negotiate anna"], False), (["Negotiate anna"], True)],
    ids=["challenged", "unasked", "between sites with TLS"],
)
def test_a_connection_that_has_signed_in_is_its_devices_alone_and_stays_where_it_is(gateway, tmp_path, legs, has_tls):
    pair = Pair(gateway, keep_alive="1min", authority=Authority(tmp_path / "tls") if has_tls else None)
    for service in pair.places():
        service.scripts["/"] = signs_connections_in({})
        with closing(connect(pair.port)) as device, closing(connect(pair.port)) as stranger:
            assert [call(device, headers={"authorization": leg}) for leg in legs][-1].body == b"anna"
            assert {call(to).status for to in (stranger, pair.port) * 3} == {401}
            local_share = pair.north.routing.local_share
            pair.north.steer(local_share=SCALE - local_share)
            assert call(device).body == b"anna"
            pair.north.steer(local_share=local_share)
        assert {call(pair.port).status for _ in range(6)} == {401}


@pytest.mark.parametrize("host", [None, "model.example"], ids=["an address", "a name"])
def test_a_connection_by_tls_that_has_signed_in_is_not_lent_either(gateway, tmp_path, host):
    authority = Authority(tmp_path / "tls")
    service = Service("tls", tls=authority.server_context("127.0.0.1", "model.example"))
    service.scripts["/"] = signs_connections_in({})
    settings = {"upstream_ca": str(authority.path), "host": host, "keep_alive": "1min"}
    north = gateway("north", upstream=f"https://{service.address}", **settings)
    with closing(connect(north.port)) as device:
        assert call(device, headers={"authorization": "Negotiate anna"}).body == b"anna"
        assert ({call(north.port).status for _ in range(5)}, call(device).body) == ({401}, b"anna")
    service.stop()


def test_no_header_lifts_a_limit(gateway):
    pair = Pair(gateway)
    pair.north.steer(limit=1, inbound_limit=1)
    held = begin(pair.port, "/hold", method="GET")
    pair.north.await_in_flight(1)
    claims = [
        {"x-edgesteer-session": "1"},
        {"accept": "text/event-stream"},
        {"authorization": "NTLM start"},
        {"content-type": "application/grpc"},
        {"connection": "upgrade", "upgrade": "anything"},
    ]
    for headers, port in itertools.product(claims, (pair.port, pair.north.peer_port)):
        assert finish(begin(port, headers=headers, method="GET")).site is None
    assert len(pair.north.service.heads) == 1
    held.close()


def test_interim_answers_and_tunnels_are_one_forward_each(gateway):
    pair = Pair(gateway)
    *_, service = pair.places()
    interim = b"HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\n"
    service.scripts["/hints"] = lambda handler: handler.wfile.write(interim + CHUNKED + b"0\r\n\r\n")
    with begin(pair.port, "/hints", method="GET") as connection:
        read_until(connection, b"0\r\n\r\n")
    open_websocket(pair.port).close()
    wait_for(lambda: pair.south.read().counts[INBOUND].requests == 2, "both to have ended")
    pair.north.await_in_flight(0, "south")
    reading = pair.north.read()
    assert (reading.arrivals, reading.counts["south"].requests, len(service.heads)) == (2, 2, 2)
