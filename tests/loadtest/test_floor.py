import http.client
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import psutil
import pytest

from edgesteer_loadtest.load.mix import ANSWER_HEADER, WORK_HEADER
from edgesteer_loadtest.rig.heartbeat import lateness_s
from edgesteer_loadtest.rig.layout import Layout
from tests.support.basics import wait_for


@pytest.fixture
def layout(plant_from, group):
    plant = plant_from('round_trip = "60ms"\n[sites]\na = { workers = 1, rate = 1 }\nb = { workers = 1 }')
    started = Layout(plant, links_to_peer_ports=False)
    started.start_floor(group, seed=1)
    return started


def test_a_link_adds_its_round_trip_and_another_for_a_new_connection(layout):
    with httpx.Client(base_url=f"http://127.0.0.1:{layout.route(*layout.ports)}", trust_env=False) as client:
        for least_s in (0.14, 0.08):
            started = time.monotonic()
            response = client.post("/", content=b"x" * 300_000)
            assert time.monotonic() - started >= least_s
            assert (response.status_code, response.headers["x-served-at"]) == (200, "b")


def test_pipelined_requests_are_answered_in_order_and_a_close_crosses_the_link(layout):
    with socket.create_connection(("127.0.0.1", layout.route(*layout.ports)), timeout=30) as connection:
        connection.sendall(b"HEAD / HTTP/1.1\r\n\r\nGET /health HTTP/1.1\r\nConnection: close\r\n\r\n")
        _, first, second = connection.makefile("rb").read().split(b"HTTP/1.1 200 OK")
    assert first.endswith(b"\r\n\r\n")
    assert second.endswith(b"stand-in at b\n")


@pytest.fixture
def narrow_port(plant_from, group):
    """From a, whose uplink carries 1 MB a second each way, to b."""
    plant = plant_from('[sites]\na = { workers = 0, rate = 1, uplink = "8Mbit/s" }\nb = { workers = 4 }')
    started = Layout(plant, links_to_peer_ports=False)
    started.start_floor(group, seed=1)
    return started.route(*started.ports)


def timed(port, **options):
    """How long a request took, and the size of its answer."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    with closing(connection):
        started = time.monotonic()
        connection.request("POST", "/", **options)
        size = len(connection.getresponse().read())
        return time.monotonic() - started, size


def test_a_request_says_how_much_work_it_is_and_how_large_an_answer_it_wants(narrow_port):
    took_s, size = timed(narrow_port, headers={WORK_HEADER: "15", ANSWER_HEADER: "300000"})
    assert size == 300_000
    assert took_s >= 15 * 0.02 + 0.3


def test_uploads_share_a_narrow_link_evenly(narrow_port):
    """One after the other, the first would take half as long as the second."""
    with ThreadPoolExecutor() as pool:
        times_s = list(pool.map(lambda _: timed(narrow_port, body=bytes(600_000))[0], range(2)))
    assert min(times_s) >= 0.9


def test_a_narrow_link_holds_the_sender_back(narrow_port):
    """The sender's own kernel may take a few megabytes, so this sends many more."""
    with socket.create_connection(("127.0.0.1", narrow_port), timeout=2) as connection, pytest.raises(TimeoutError):
        connection.sendall(b"POST / HTTP/1.1\r\ncontent-length: 16000000\r\n\r\n" + bytes(16_000_000))


def test_a_floor_that_is_kept_from_the_cpu_records_how_late_it_was(plant_from, group):
    heartbeat = group.folder / "beats"
    Layout(plant_from("sites.a = { workers = 1, rate = 1 }"), links_to_peer_ports=False).start_floor(
        group, 1, heartbeat
    )
    (floor,) = (
        child
        for child in psutil.Process().children()
        if child.status() != "zombie" and child.cwd() == str(group.folder)
    )
    wait_for(lambda: heartbeat.exists() and heartbeat.stat().st_size, "the first beat")
    floor.suspend()
    time.sleep(0.5)
    floor.resume()
    wait_for(lambda: sum(late_s > 0.1 for late_s in lateness_s(heartbeat, 0, time.monotonic())) >= 5, "the late beats")
