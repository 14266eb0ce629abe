"""Starting, adopting, restarting and stopping each real proxy."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from edgesteer_agent.proxies.admin import exchange
from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_common.errors import UserError
from tests.support.basics import wait_for
from tests.support.traffic import call, sites_of


def test_a_killed_proxy_comes_back_with_its_routing_as_a_new_run(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=0, weights={"south": 10_000})
    sites_of(north.port, 10)
    proxy_epoch = north.driver.telemetry.proxy_epoch
    os.kill(north.pid, signal.SIGKILL)
    wait_for(lambda: north.supervise() or north.driver.telemetry.proxy_epoch != proxy_epoch, "a new run")
    assert sites_of(north.port, 3) == {"south": 3}
    assert north.read().counts["south"].requests == 3


def test_the_next_agent_adopts_the_proxy_with_its_counters(gateway):
    north, south = gateway("north"), gateway("south")
    north.meet(south)
    north.steer(local_share=0, weights={"south": 10_000})
    sites_of(north.port, 10)
    before = (north.pid, north.driver.telemetry.proxy_epoch)
    north.restart_agent()
    assert (north.pid, north.driver.telemetry.proxy_epoch) == before
    assert north.read().counts["south"].requests == 10
    north.steer(local_share=10_000)
    assert sites_of(north.port, 3) == {"north": 3}
    wait_for(lambda: north.read().timings, "timings to reach the new agent")


def test_a_proxy_with_other_settings_is_replaced(gateway):
    north = gateway("north")
    pid = north.pid
    north.restart_agent(timeout="5s")
    assert north.pid != pid
    assert call(north.port).site == "north"


def test_a_proxy_whose_record_is_damaged_is_replaced(gateway):
    north = gateway("north")
    pid = north.pid
    (north.settings.state_dir / "proxy.json").write_text("{")
    north.restart_agent()
    assert north.pid != pid
    assert call(north.port).site == "north"


def test_stopping_lets_requests_in_flight_finish(gateway):
    north = gateway("north")
    with ThreadPoolExecutor() as pool:
        held = pool.submit(call, north.port, "/hold")
        wait_for(lambda: north.service.holding, "the request to be in flight")
        stopping = pool.submit(north.driver.actuator.stop)
        wait_for(lambda: call(north.port).status == 0, "the listener to close")
        north.service.release.set()
    assert (held.result().status, stopping.result()) == (200, None)
    with pytest.raises(ProcessLookupError):
        os.kill(north.pid, 0)


def test_a_port_in_use_is_named_with_the_fix(gateway):
    north = gateway("north")
    north.driver.actuator.stop()
    with socket.create_server(("127.0.0.1", north.port)), pytest.raises(UserError) as refusal:
        north.restart_agent()
    assert f"services.Line 2.listen = '127.0.0.1:{north.port}': the port is in use. Stop" in str(refusal.value)


@pytest.mark.parametrize("reply", ["ignored", "refused"])
def test_an_update_that_does_not_take_is_an_error_with_its_cause(gateway, monkeypatch, reply):
    north = gateway("north")

    def lose_updates(path, request):
        if request.startswith("set map"):
            return "" if reply == "ignored" else "Permission denied"
        if request.startswith("POST /routings"):
            return "HTTP/1.1 200 OK\r\n\r\nOK" if reply == "ignored" else "HTTP/1.1 503 No\r\n\r\nPermission denied"
        return exchange(path, request)

    for module in ("haproxy.runtime_api", "envoy.sockets"):
        monkeypatch.setattr(f"edgesteer_agent.proxies.{module}.exchange", lose_updates)
    with pytest.raises(ProxyError, match="ignored the update" if reply == "ignored" else "Permission denied"):
        north.steer(limit=7)
