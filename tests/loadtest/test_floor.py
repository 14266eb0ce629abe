import socket
import statistics
import time

import httpx
import pytest

from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.standin import MAX_QUEUE_S, WorkerPool


@pytest.fixture
def layout(plant_from, group):
    plant = plant_from('round_trip = "60ms"\n[sites]\na = { workers = 1, rate = 1 }\nb = { workers = 1 }')
    started = Layout(plant, links_to_peer_ports=False)
    started.start_floor(group, seed=1)
    return started


def test_requests_wait_for_the_first_free_worker():
    workers = WorkerPool(2, 1.0, variation=0, seed="")
    assert [workers.admit(now) for now in (10, 10.5, 10.5, 10.5, 20)] == [11, 11.5, 12, 12.5, 21]


def test_the_queue_is_bounded():
    workers = WorkerPool(1, 1.0, variation=0, seed="")
    assert sum(workers.admit(0) is not None for _ in range(100)) == MAX_QUEUE_S + 1


def test_random_service_times_have_the_set_mean_and_variation():
    workers = WorkerPool(1, 0.02, variation=0.5, seed="1")
    times_s = [workers.admit(now) - now for now in range(5000)]
    assert (statistics.mean(times_s), statistics.stdev(times_s)) == pytest.approx((0.02, 0.01), rel=0.05)


def test_load_is_the_recent_share_of_capacity():
    workers = WorkerPool(4, 0.02, variation=0, seed="")
    for step in range(2000):
        workers.admit(step / 100)
    assert workers.load(20) == pytest.approx(0.5, abs=0.01)
    assert workers.load(40) < 0.01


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
