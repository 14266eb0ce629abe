"""Changed settings, certificates and code take effect in running daemons, under load, with no gap."""

import shutil
import signal
import socket
import ssl
import sys
import tomllib
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path

import pytest
import tomli_w

import edgesteer_common
from edgesteer_common.proxies import PROXIES
from tests.support.basics import EDGESTEER, free_port, need, wait_for
from tests.support.certificates import Authority
from tests.support.fleet import Process, listens
from tests.support.secure_fleet import SecureFleet, run_in_process
from tests.support.traffic import Load, Service, call

PATIENT = {"max_wait": "60s"}  # so that a stall of this machine is no overload


def config_of(process):
    return process.folder / process.command[-1]


def edit(process, services=None, **settings):
    written = tomllib.loads(config_of(process).read_text())
    for name, changes in (services or {}).items():
        written.setdefault("services", {}).setdefault(name, {}).update(changes)
    config_of(process).write_text(tomli_w.dumps(written | settings))


def reload(process):
    result = run_in_process("reload", config_of(process))
    assert result.exit_code == 0, result.output


def refusal(process, services=None, **settings):
    """What a reload says to these changes, which are then taken back."""
    before = config_of(process).read_text()
    edit(process, services, **settings)
    result = run_in_process("reload", config_of(process))
    config_of(process).write_text(before)
    assert result.exit_code == 1
    return result.output


@contextmanager
def long_request(agent, service):
    """One that `service` holds while the block lasts, and that must then end well."""
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(call, agent.port, "/hold")
        try:
            wait_for(lambda: service.holding, "the long request to begin")
            yield
        finally:
            service.release.set()
        assert answer.result().status == 200


def wait_for_more(load, site, count=10):
    since = len(load.answers)
    wait_for(lambda: sum(each.site == site for each in load.answers[since:]) >= count, f"answers from {site}")


def page(url):
    with urllib.request.urlopen(url, timeout=60) as answer:
        return answer.read().decode()


def installed_copy(folder):
    """A command that runs a copy of one package, and that copy."""
    package = shutil.copytree(Path(edgesteer_common.__file__).parent, folder / "edgesteer_common")
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-m", "edgesteer_common"], package


def upgrade(process, package, url):
    """Install new code and reload, while `url` must answer every time."""
    (package / "__init__.py").write_text("import sys; print('the new code runs', file=sys.stderr)")
    with ThreadPoolExecutor(1) as pool:
        reloading = pool.submit(reload, process)
        while not wait([reloading], 0.05).done:
            assert page(url)
        reloading.result()
    assert "the new code runs" in process.log and process.child.poll() is None


@pytest.mark.parametrize("proxy", list(PROXIES))
def test_an_agent_takes_new_settings_and_certificates_and_refuses_bad_ones(fleet, tmp_path, proxy):
    agent, moved, authority = fleet.agent("north", proxy, service=PATIENT).wait(), Service("moved"), Authority(tmp_path)
    cert, key = map(str, authority.issue("site", "first.example"))
    port, metrics = free_port(), f"127.0.0.1:{free_port()}"
    secure = {"listen": f"127.0.0.1:{port}", "upstream": moved.address, "listen_cert": cert, "listen_key": key}

    def is_called(name):
        with authority.client_context().wrap_socket(
            socket.create_connection(("127.0.0.1", port)), server_hostname=name
        ):
            return True

    wait_for(lambda: call(agent.port).status == 200, "the service")
    with long_request(agent, agent.service), Load(agent.port, 50) as load:
        edit(agent, {"inspect": {"upstream": moved.address, "timeout": "50s"}, "secure": secure}, metrics=metrics)
        agent.signal(signal.SIGHUP)
        wait_for_more(load, "moved")
        wait_for(lambda: is_called("first.example") and 'service="secure"' in page(f"http://{metrics}/metrics"), "both")
        authority.issue("site", "second.example")
        reload(agent)
        assert is_called("second.example")
        assert "workers = 0: write a whole number >= 1" in refusal(agent, {"inspect": {"workers": 0}})
        assert "the port is in use" in refusal(agent, {"inspect": {"listen": metrics}})
        assert "a running agent cannot change this" in refusal(agent, site="south")
        Path(key).write_text("half a file")
        assert "holds no private key" in refusal(agent)
        authority.issue("site", "second.example")
        for service in (agent.service, moved) * 2:
            edit(agent, {"inspect": {"upstream": service.address}})
            reload(agent)
            assert call(agent.port).site == service.name
        Path(key).write_text("half a file")
        wait_for_more(load, "moved")
    assert load.failures() == []
    agent.kill_proxy()
    wait_for(lambda: not agent.proxy_runs() or agent.log.count("started") > 1, "the proxy to end")
    wait_for(lambda: is_called("second.example"), "a new proxy with the certificate that was in force")
    moved.stop()


def test_a_controller_takes_new_settings_and_code_and_no_forward_goes_uncharged(fleet, tmp_path):
    command, package = installed_copy(tmp_path / "installed")
    controller = fleet.controller(command)
    north, south, west = (
        fleet.agent(name, workers=4 * (name != "north"), service=PATIENT) for name in ("north", "south", "west")
    )
    controller.wait().wait_for_plans(north, south, west)
    wait_for(lambda: call(north.port).status == 200, "a forward")
    controller.wait_slots(3)
    before = controller.service()
    (tmp_path / "token").write_text("new-token")
    with Load(north.port, 50) as load:
        for barred, other in (("south", "west"), ("west", "south")):
            edit(controller, links=[{"from": "north", "to": barred, "allow": False}])
            edit(north, {"inspect": {"timeout": 40 + len(barred)}})
            for process in (controller, north):
                reload(process)
            wait_for(lambda other=other: {each.site for each in load.answers[-25:]} == {other}, f"only {other}")
        assert "budget = '900': write an amount" in refusal(controller, {"inspect": {"budget": "900"}})
        assert "particels" in refusal(controller, solver_options={"particels": 3})
        address = f"127.0.0.1:{free_port()}"
        edit(controller, {"inspect": {"budget": "900/s"}}, slot=0.25, http=address, token_file=str(tmp_path / "token"))
        reload(controller)
        controller.url = f"http://{address}"
        controller.wait_slots(2)
        assert controller.service()["term"] == before["term"]
        upgrade(controller, package, f"{controller.url}/api/state")
        wait_for_more(load, "south")
    assert load.failures() == []
    forwards = before["budget"]["total_forwards"] + len(load.answers)
    wait_for(lambda: controller.service()["leading"], "the new code to lead", timeout=60)
    wait_for(lambda: controller.service()["budget"]["total_forwards"] >= forwards, "the forwards to be charged")
    controller.wait_slots(4)
    budget = controller.service()["budget"]
    assert (budget["total_forwards"], budget["per_s"]) == (forwards, 900)
    assert run_in_process("pause", "--config", controller.config).exit_code == 0
    with pytest.raises(ConnectionRefusedError):
        listens(controller.port)


@pytest.mark.parametrize("proxy", list(PROXIES))
def test_new_code_takes_over_with_every_port_open_unless_it_is_broken(fleet, tmp_path, proxy):
    (command, package), metrics = installed_copy(tmp_path / "installed"), f"127.0.0.1:{free_port()}"
    agent = fleet.agent("north", proxy, service=PATIENT, command=command, metrics=metrics).wait()
    wait_for(lambda: call(agent.port).status == 200, "the service")
    with long_request(agent, agent.service), Load(agent.port, 50) as load:
        (package / "__init__.py").write_text("raise ImportError('half installed')")
        assert "cannot take over: ImportError: half installed" in refusal(agent)
        edit(agent, {"inspect": {"timeout": "50s"}})
        upgrade(agent, package, f"http://{metrics}/metrics")
        wait_for_more(load, "north")
    assert load.failures() == []
    assert (agent.stop(), agent.proxy_runs()) == (0, False)


def test_a_renewed_fleet_certificate_reaches_the_peer_port_and_the_broker(tmp_path):
    need("haproxy")
    fleet = SecureFleet(tmp_path / "fleet", ["north"])
    fleet.start_broker()
    folder = fleet.config("north").parent
    agent = Process(folder, [*EDGESTEER, "agent", "--config", "agent.toml"]).start()
    try:
        wait_for(lambda: "connected to the broker" in agent.log, "the broker", timeout=60)
        reload(agent)
        assert (agent.log.count("started haproxy"), agent.log.count("connected to the broker")) == (1, 1)
        run_in_process("init", fleet.folder, "--renew", "north")
        reload(agent)
        shown = ssl.get_server_certificate(("127.0.0.1", fleet.peer_ports["north"]))
        assert shown == (folder / "site.pem").read_text()
        wait_for(lambda: agent.log.count("connected to the broker") == 2, "a new session")
    finally:
        agent.stop()
        fleet.stop()


@pytest.mark.parametrize("proxy", list(PROXIES))
def test_a_stop_closes_the_port_and_lets_a_request_finish(fleet, proxy):
    agent = fleet.agent("north", proxy).wait()
    wait_for(lambda: call(agent.port).status == 200, "the service")
    with long_request(agent, agent.service):
        agent.signal(signal.SIGTERM)
        wait_for(lambda: call(agent.port).status == 0, "the port to close")
        assert agent.child.poll() is None
    assert (agent.child.wait(30), agent.proxy_runs()) == (0, False)
