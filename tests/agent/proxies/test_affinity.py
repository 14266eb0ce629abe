"""Requests that belong to one site: those for local paths, and those of sticky sessions."""

import http.client
import time
from contextlib import closing

import pytest

from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.routing import SCALE, Window
from tests.agent.proxies.conftest import SERVICE
from tests.support.basics import wait_for
from tests.support.traffic import begin, call, connect, finish

AWAY = {"local_share": 0, "guard": None, "weights": {"south": SCALE}}
HOME = {"local_share": SCALE, "guard": None, "weights": {}}
ODD_PATH = "/it's\"${HOME}%7E\\{a,b}]]--)"


def cookie(site):
    return {"cookie": f"theme=dark; edgesteer_{SERVICE}={site}; lang=de"}


def pinned_to(answer):
    ours = [line for line in answer.headers.get_all("set-cookie", []) if line.startswith("edgesteer_")]
    return [line.removeprefix(f"edgesteer_{SERVICE}=").removesuffix("; Path=/; HttpOnly") for line in ours]


def test_local_paths_are_never_forwarded_and_are_not_demand(gateway):
    north, south = gateway("north", local_paths=["/metrics", "/admin/", ODD_PATH]), gateway("south")
    north.meet(south)
    north.steer(**AWAY)
    local = ("/metrics", "/metrics?x=1", "/admin/stop", ODD_PATH + "/x", "/%61dmin/stop", "//admin/", "/x/../admin/a")
    assert {path: call(north.port, path).site for path in local} == dict.fromkeys(local, "north")
    reading = north.read()
    assert (reading.arrivals, reading.counts[LOCAL].requests, reading.answers[LOCAL], north.timings) == (0, 0, 0, [])
    assert {call(north.port, path).site for path in ("/admin", "/x/metrics", "/?/metrics", "/it's")} == {"south"}
    assert {path: call(north.peer_port, path).status for path in local} == dict.fromkeys(local, 403)
    north.service.stop()
    assert call(north.port, "/admin/stop").status == 503
    assert (north.read().failed, len(south.service.heads)) == (0, 4)


def test_local_paths_are_not_in_flight_but_lift_no_limit(gateway):
    north = gateway("north", local_paths=["/hold"])
    north.steer(max_in_flight=1, limit=2)
    first = begin(north.port, "/hold", {"x-id": "first"}, "GET")
    wait_for(lambda: north.service.holding, "the request to reach the service")
    assert north.read().in_flight[LOCAL] == 0
    second = begin(north.port, method="GET")
    north.await_in_flight(1)
    assert (call(north.port, "/hold").status, len(north.service.heads)) == (503, 1)
    north.service.release.set()
    assert (finish(first).status, finish(second).status) == (200, 200)


@pytest.mark.parametrize("same_kind", [True, False], ids=["the same proxy", "HAProxy"])
def test_a_cookie_returns_a_session_to_its_site_for_as_long_as_that_lives(gateway, same_kind):
    north, south = gateway("north", sticky="cookie"), gateway("south", same_kind, sticky="cookie")
    south.service.extra_headers = "set-cookie: own=1\r\n"
    north.meet(south)
    assert pinned_to(call(north.port)) == ["north"]
    north.steer(**AWAY)
    begun = call(north.port)
    assert (pinned_to(begun), "own=1" in begun.headers.get_all("set-cookie")) == (["south"], True)
    assert call(north.port, headers=cookie("north")).site == "north"

    north.steer(**HOME, site_window=Window(limit=0))
    south.steer(accepting=False)
    wait_for(lambda: not north.read().up["south"], "the peer to be seen draining")
    returned = call(north.port, headers=cookie("south"))
    assert (returned.site, pinned_to(returned), north.read().counts["south"].requests) == ("south", [], 2)
    assert not [name for name in south.service.heads[-1] if "edgesteer" in name.lower()]

    south.steer(inbound_limit=0)
    full = call(north.port, headers=cookie("south"))
    assert (full.status, pinned_to(full)) == (503, [])
    south.steer(inbound_limit=10, accepting=True)
    wait_for(lambda: north.read().up["south"], "the peer to be seen up")
    north.steer(**AWAY, limit=0, site_window=Window())
    assert call(north.port, headers=cookie("north")).status == 503

    north.steer(**HOME, limit=10)
    south.service.stop()
    moved = call(north.port, headers=cookie("south"))
    assert (moved.site, pinned_to(moved)) == ("north", ["north"])


def test_a_cookie_reaches_no_barred_site_and_no_address(gateway):
    north, south, west = gateway("north", sticky="cookie"), gateway("south"), gateway("west")
    north.meet(south, west)
    assert call(north.port, headers=cookie("west")).site == "west"
    north.meet(south)
    for value in ("west", "peer1", "peer2", "home", west.address, west.service.address, "", "x" * 9000):
        answer = call(north.port, headers=cookie(value))
        assert (answer.site, pinned_to(answer)) == ("north", ["north"])
    assert (south.read().counts[INBOUND].requests, west.read().counts[INBOUND].requests) == (0, 1)


def test_a_header_names_a_session_whether_the_device_or_the_service_chose_it_even_over_a_reload(gateway):
    north, south = gateway("north", sticky="header:Job-Id"), gateway("south")
    north.meet(south)

    def site_of(job):
        return call(north.port, headers={"job-id": job}).site

    assert site_of("at home") == "north"
    north.steer(**AWAY)
    assert (site_of("away"), site_of("at home")) == ("south", "north")
    south.service.extra_headers = "Job-Id: given\r\n"
    assert call(north.port).site == "south"
    north.steer(**HOME)
    assert (site_of("given"), call(north.port).site) == ("south", "north")
    north.reload(timeout="30s")
    assert [site_of(job) for job in ("away", "given", "at home", "new")] == ["south", "south", "north", "north"]


@pytest.mark.parametrize("gateway", ["haproxy"], indirect=True)
def test_a_session_that_begins_during_a_reload_is_known_to_both_processes(gateway):
    north, south = gateway("north", sticky="header:Job-Id"), gateway("south")
    north.meet(south)
    with closing(connect(north.port)) as first, closing(connect(north.port)) as second:
        assert [call(kept).site for kept in (first, second)] == ["north"] * 2
        north.reload(timeout="30s")
        north.steer(**AWAY)
        assert [call(to, headers={"job-id": job}).site for to, job in ((first, "old"), (north.port, "new"))] == [
            "south"
        ] * 2
        north.supervise()
        north.steer(**HOME)
        assert [call(to, headers={"job-id": job}).site for to, job in ((north.port, "old"), (second, "new"))] == [
            "south"
        ] * 2


def test_a_client_stays_with_its_site_until_it_has_been_idle(gateway):
    north, south = gateway("north", sticky="client", sticky_timeout="1500ms"), gateway("south")
    north.meet(south)

    def site_of(host):
        with closing(http.client.HTTPConnection("127.0.0.1", north.port, 30, (host, 0))) as connection:
            return call(connection).site

    assert site_of("127.0.0.2") == "north"
    north.steer(**AWAY)
    assert site_of("127.0.0.3") == "south"
    north.steer(**HOME)
    for _ in range(9):
        time.sleep(0.2)
        assert site_of("127.0.0.3") == "south"
    north.steer(**AWAY)
    assert site_of("127.0.0.2") == "south"
