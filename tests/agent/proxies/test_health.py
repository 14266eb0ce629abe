"""When each real proxy takes the service for down, and how long it keeps a connection to it."""

import http.server
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import SCALE
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import PROBE_PATH
from tests.support.basics import wait_for
from tests.support.traffic import begin, call


def stays_up(gateway, seconds):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if not (gateway.read().up[LOCAL] and call(gateway.peer_port, PROBE_PATH).status == 200):
            return False
        time.sleep(0.1)
    return True


def answer_with(status):
    return lambda handler: handler.wfile.write(b"HTTP/1.1 %d X\r\ncontent-length: 0\r\n\r\n" % status)


def test_a_busy_answer_to_the_check_is_not_down_but_a_bad_one_is(gateway):
    north = gateway("north", health_path="/health")
    north.service.scripts["/health"] = answer_with(429)
    assert stays_up(north, 1.5)
    for status in (500, 504):
        north.service.scripts["/health"] = answer_with(status)
        wait_for(lambda: not north.read().up[LOCAL], "the service to be seen down")
        north.service.scripts["/health"] = answer_with(204)
        wait_for(lambda: north.read().up[LOCAL], "the service to be seen up")
    north.service.scripts["/health"] = lambda handler: north.service.hold("check")
    assert stays_up(north, 5)
    north.service.stop()
    wait_for(lambda: not north.read().up[LOCAL], "the service to be seen down")


@pytest.mark.parametrize("settings", [{}, {"health_path": "/health"}], ids=["a TCP check", "an HTTP check"])
def test_a_service_whose_backlog_is_full_is_not_down(gateway, settings):
    north = gateway("north", **settings)
    with socket.create_server(("127.0.0.1", 0), backlog=1) as busy:
        north.steer(replicas=(Address.of(*busy.getsockname()),))
        wait_for(lambda: north.read().up.get(LOCAL), "the service to be seen up")
        waiting = [begin(north.port, method="GET") for _ in range(5)]
        north.await_in_flight(5)
        assert stays_up(north, 3.5)
    for connection in waiting:
        connection.close()
    wait_for(lambda: not north.read().up[LOCAL], "the service to be seen down")


class OneAtATime(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        time.sleep(0.02)
        self.wfile.write(b"HTTP/1.1 200 X\r\ncontent-length: 0\r\n\r\n")

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


@pytest.mark.parametrize("settings", [{}, {"health_path": "/health"}], ids=["a TCP check", "an HTTP check"])
def test_without_keep_alive_a_server_of_one_connection_is_never_locked(gateway, settings):
    north = gateway("north", keep_alive=False, **settings)
    with http.server.HTTPServer(("127.0.0.1", 0), OneAtATime) as server, ThreadPoolExecutor() as pool:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        north.steer(replicas=(Address.of(*server.server_address),))
        wait_for(lambda: north.read().up.get(LOCAL), "the service to be seen up")
        for _ in range(3):
            assert [answer.status for answer in pool.map(call, [north.port, north.peer_port] * 2)] == [200] * 4
            time.sleep(0.3)
        north.driver.actuator.stop()
        server.shutdown()


@pytest.mark.parametrize(("keep_alive", "connections"), [(False, 5), ("1min", 1)])
def test_keep_alive_says_whether_connections_are_used_again(gateway, keep_alive, connections):
    north, ports = gateway("north", keep_alive=keep_alive), set()
    north.service.scripts["/"] = lambda handler: ports.add(handler.client_address) or answer_with(200)(handler)
    for _ in range(5):
        assert call(north.port).status == 200
        north.await_in_flight(0)
    assert len(ports) == connections


def test_by_default_idle_connections_close_before_gunicorn_would_close_them(gateway):
    """Also while a connection to a peer, which is kept far longer, is idle."""
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=0, weights={"south": SCALE})
    assert call(north.port).site == "south"
    north.steer(local_share=SCALE)
    with ThreadPoolExecutor(32) as pool:
        held = [pool.submit(call, north.port, "/hold") for _ in range(32)]
        wait_for(lambda: len(north.service.holding) == 32, "the requests to be in flight")
        pooled = set(north.service.connections)
        north.service.release.set()
    assert {answer.result().status for answer in held} == {200}
    wait_for(lambda: not pooled & north.service.connections, "the idle connections to close", 2)
