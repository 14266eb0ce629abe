import socket
import time

import httpx
import pytest

from edgesteer_loadtest.rig.layout import Layout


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
