"""New settings take effect with no request refused or cut, and no count lost."""

import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from edgesteer_agent.proxies.managed.dialect import GENERATIONS
from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import SCALE
from edgesteer_common.cli.diagnosis import is_held
from edgesteer_common.errors import UserError
from tests.agent.proxies.conftest import SERVICE
from tests.support.basics import free_port, wait_for
from tests.support.traffic import begin, call, connect, finish, open_websocket, sites_of


def processes(gateway):
    gateway.supervise()
    return sum(map(is_held, gateway.settings.state_dir.glob("proxy*.lock")))


def hold(gateway, name, at=None):
    connection = begin(gateway.port, "/hold", {"x-id": name}, "GET")
    wait_for(lambda: name in (at or gateway).service.holding, "the request to be in flight")
    return connection


def test_reloads_under_load_fail_no_request_and_lose_no_count(gateway):
    north, south = gateway("north"), gateway("south", same_kind=True)
    north.meet(south)
    north.steer(local_share=0, weights={"south": SCALE})
    long_job, proxy_epoch, done = hold(north, "job", south), north.driver.telemetry.proxy_epoch, threading.Event()
    north.steer(local_share=5000)

    def send(to):
        deadline, answers = time.monotonic() + 60, []
        while not done.is_set() and time.monotonic() < deadline:
            answers.append(call(to))
        return answers

    with closing(connect(north.port)) as kept, ThreadPoolExecutor() as pool:
        senders = [pool.submit(send, to) for to in (north.port, north.port, kept)]
        try:
            for seconds in (30, 31):
                for site in (north, south):
                    site.reload(timeout=f"{seconds}s")
                    site.supervise()
        finally:
            done.set()
    answers = [answer for sender in senders for answer in sender.result()]
    assert {answer.status for answer in answers} == {200}
    south.service.release.set()
    assert finish(long_job).status == 200
    wait_for(lambda: processes(north) == 1, "the former processes to end")
    reading, forwards = north.read(), sum(answer.site == "south" for answer in answers) + 1
    assert (north.driver.telemetry.proxy_epoch, reading.arrivals) == (proxy_epoch, len(answers) + 1)
    assert (reading.counts["south"].requests, reading.in_flight["south"]) == (forwards, 0)
    assert reading.counts[LOCAL].requests == reading.arrivals - forwards


def test_the_new_settings_hold_at_once_while_older_requests_and_tunnels_go_on(gateway):
    north = gateway("north")
    job, pid = hold(north, "job"), north.pid
    north.reload()
    assert north.pid == pid
    with closing(open_websocket(north.port)) as websocket:
        north.reload(timeout="200ms")
        assert call(north.port, "/hold").status == 504
        north.await_in_flight(1)
        north.restart_agent()
        assert (north.read().arrivals, north.read().in_flight[LOCAL]) == (3, 1)
        north.service.release.set()
        assert finish(job).status == 200
        assert processes(north) == 2
        websocket.sendall(b"still here")
        assert websocket.recv(100) == b"still here"
    wait_for(lambda: processes(north) == 1, "the former process to end")
    north.restart_agent()
    assert north.read().arrivals == 3


def test_requests_of_a_former_process_count_against_the_cap(gateway):
    north = gateway("north")
    north.steer(max_in_flight=2)
    connections = [hold(north, "old")]
    north.reload(timeout="30s")
    connections += [hold(north, "new"), begin(north.port, "/hold", {"x-id": "waits"}, "GET")]
    north.await_in_flight(3)
    assert north.service.holding == {"old", "new"}
    north.service.let_go("old")
    north.await_in_flight(2)
    north.steer()
    wait_for(lambda: "waits" in north.service.holding, "the freed place to be used")
    north.service.release.set()
    assert [finish(connection).status for connection in connections] == [200] * 3


def test_a_kept_connection_to_a_former_process_reaches_no_site_that_is_barred_since(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=0, weights={"south": SCALE})
    with closing(connect(north.port)) as kept:
        assert call(kept).site == "south"
        north.reload(timeout="30s")
        north.steer(peers={}, weights={})
        assert call(kept).site == "north"


def test_ports_and_services_come_and_go(gateway):
    north, moved, added = gateway("north"), free_port(), free_port()
    other = {"other": {"listen": f"127.0.0.1:{added}", "upstream": north.service.address}}
    both = (north.settings_with(other, listen=f"127.0.0.1:{moved}"), dict.fromkeys((SERVICE, "other"), north.routing))
    for arrivals in (1, 2):
        north.driver.actuator.reload(*both)
        assert [call(port).status for port in (moved, added)] == [200, 200]
        wait_for(lambda: call(north.port).status == 0, "the former port to close")
        assert north.driver.telemetry.read()["other"].arrivals == arrivals
        north.reload()
        assert (call(north.port).status, list(north.driver.telemetry.read())) == (200, [SERVICE])


def test_settings_that_cannot_be_used_leave_the_old_ones_in_force_even_after_a_crash(gateway, monkeypatch):
    north, south = gateway("north"), gateway("south", same_kind=True)
    pid = north.pid
    with pytest.raises(UserError, match="the port is in use"):
        north.reload(listen=f"127.0.0.1:{south.port}")
    with socket.create_server(("127.0.0.1", 0)) as taken, monkeypatch.context() as patch:
        patch.setattr("edgesteer_agent.proxies.managed.setup.ProxySetup.check_ports", lambda *_, **__: None)
        with pytest.raises(UserError, match=r"with the new settings: .*already in use"):
            north.reload(listen=f"127.0.0.1:{taken.getsockname()[1]}")
    assert (north.pid, sites_of(north.port, 5), processes(north)) == (pid, {"north": 5}, 1)
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: north.supervise() or call(north.port).site == "north", "the proxy to start again")


def test_former_processes_do_not_pile_up(gateway):
    north, tunnels = gateway("north"), []
    for number in range(GENERATIONS):
        tunnels.append(open_websocket(north.port))
        north.reload(timeout=f"{30 + number}s")
    assert (processes(north), north.read().arrivals) == (GENERATIONS, GENERATIONS)
    for tunnel in tunnels:
        tunnel.close()


def test_a_stop_waits_for_requests_and_uploads_but_not_for_idle_connections_and_counts_them(gateway):
    north = gateway("north", timeout="40s")
    with ThreadPoolExecutor() as pool, closing(connect(north.port)) as idle:
        job = hold(north, "job")
        north.reload(timeout="41s")
        upload = begin(north.port, headers={"content-length": 2, "expect": "100-continue"})
        assert b" 100 " in upload.recv(4096)
        call(idle)
        stopping = pool.submit(north.driver.actuator.stop)
        wait_for(lambda: call(north.peer_port, "/.edgesteer/probe").status == 0, "the ports to close")
        north.service.release.set()
        assert finish(job).status == 200
        time.sleep(0.3)
        upload.sendall(b"up")
        assert finish(upload).body == b"up"
        stopping.result(timeout=5)
    assert (north.read().counts[LOCAL].requests, len(north.timings)) == (3, 3)
    assert not any(map(is_held, north.settings.state_dir.glob("proxy*.lock")))
