"""The peer policies, on the real proxies."""

import http.client
import socket
from collections import Counter

import pytest

from edgesteer_loadtest.load.mix import WORK_HEADER
from edgesteer_loadtest.policies import POLICIES
from edgesteer_loadtest.rig.balancers import start_balancer
from edgesteer_loadtest.rig.layout import Layout
from tests.support.basics import need, wait_for

# Work is slow enough for a burst to be in flight all at once. The site "shop" has no service.
PLANT = """
service_time = "1s"
round_trip = "2ms"
[sites]
"Köln" = { workers = 8, rate = 1 }
big = { workers = 24 }
shop = { workers = 0 }
"""
HERE = "k_c3_b6ln"


@pytest.fixture
def start(plant_from, group):
    def started(name, text=PLANT):
        policy = POLICIES[name]
        need(policy.proxy)
        layout = Layout(plant_from(text), links_to_peer_ports=policy.uses_peer_ports)
        layout.start_floor(group, seed=1)
        start_balancer(group, layout, policy)
        return layout

    return started


def burst(port, count, path="/"):
    """Who served each of `count` requests that are sent at once; a status stands for a failure."""
    connections = [http.client.HTTPConnection("127.0.0.1", port, timeout=60) for _ in range(count)]
    for connection in connections:
        connection.request("GET", path)
    responses = [connection.getresponse() for connection in connections]
    for connection in connections:
        connection.close()
    return Counter(response.getheader("x-served-at") or response.status for response in responses)


@pytest.mark.parametrize(
    ("policy", "served_here"),
    [
        ("direct", 16),
        ("round-robin", 8),
        ("least-connections", 8),
        ("weighted-least-connections", 4),
        ("local-until-busy", 12),
    ],
)
def test_each_policy_splits_a_burst_by_its_own_rule(start, policy, served_here):
    served = burst(start(policy).ports["Köln"].gateway, 16)
    assert served[HERE] + served["big"] == 16
    assert served[HERE] == pytest.approx(served_here, abs=1)


def test_least_request_follows_capacity_while_nothing_is_in_flight(start):
    port = start("least-request").ports["Köln"].gateway
    assert sum(burst(port, 1, "/health")[HERE] for _ in range(40)) == pytest.approx(10, abs=2)


def test_load_based_turns_away_from_a_server_that_others_keep_busy(start):
    ports = start("load-based").ports
    assert burst(ports["shop"].gateway, 16, "/health")["big"] == pytest.approx(12, abs=1)
    for _ in range(500):
        with socket.create_connection(("127.0.0.1", ports["big"].service)) as other:
            other.sendall(b"GET / HTTP/1.1\r\n\r\n")
    wait_for(lambda: burst(ports["shop"].gateway, 16, "/health")["big"] < 6, "the weights to follow the load")


def test_the_fixed_rule_forwards_everything_from_a_site_without_the_service(start):
    assert set(burst(start("local-until-busy").ports["shop"].gateway, 8, "/health")) == {HERE, "big"}


@pytest.mark.parametrize("policy", ["direct", "weighted-least-connections"])
def test_more_than_five_service_times_of_slow_work_gets_a_503(start, policy):
    layout = start(policy, '[sites.a]\nworkers = 1\nservice_time = "600ms"\nrate = 1')
    served = burst(layout.ports["a"].gateway, 16)
    assert set(served) == {"a", 503}
    assert served["a"] >= 6
    assert served[503] >= 8


def test_the_windowed_rule_keeps_three_forwards_in_flight_and_the_rest_at_home(start):
    assert burst(start("windowed").ports["Köln"].gateway, 20) == {HERE: 17, "big": 3}


@pytest.mark.parametrize(("told", "policy", "served_here"), [(2, "local-until-busy", 3), ('"none"', "windowed", 5)])
def test_a_guard_believes_the_workers_that_it_is_told(start, told, policy, served_here):
    layout = start(policy, f"told_workers = {told}\n{PLANT}")
    assert burst(layout.ports["Köln"].gateway, 8)[HERE] == served_here


def test_load_aware_locality_stays_local_until_its_service_reports_load(start):
    ports = start("load-aware-locality").ports["Köln"]
    wait_for(lambda: burst(ports.gateway, 50, "/health")[HERE] >= 45, "Envoy to prefer the local service")

    def spills():
        with socket.create_connection(("127.0.0.1", ports.service)) as other:
            other.sendall(f"GET / HTTP/1.1\r\n{WORK_HEADER}: 30\r\n\r\n".encode())
        return burst(ports.gateway, 50, "/health")["big"] >= 25

    wait_for(spills, "Envoy to spill")
