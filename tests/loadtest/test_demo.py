"""How the demo ends. `test_install.py` runs it from start to finish, on each proxy and broker."""

import signal
import socket

import httpx
from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from tests.support.basics import EDGESTEER, wait_for
from tests.support.leftovers import watched


def running(run, word):
    return [process for process in run.processes() if word in " ".join(process.info["cmdline"] or [])]


def wait_for_proxies(run):
    wait_for(lambda: len(list(run.scratch.glob("*/*/proxy.json"))) == 4, "four proxies", timeout=120)


def test_serve_prints_the_dashboard_and_runs_until_it_is_stopped():
    with watched(*EDGESTEER, "demo", "--serve") as run:
        run.wait_to_say("Dashboard: ")
        url = run.stdout.split()[-1]
        assert httpx.get(url, trust_env=False).status_code == 200
        (service,) = httpx.get(f"{url}api/state", trust_env=False).json()["services"]
        assert {site["name"] for site in service["sites"]} == {"north", "east", "south", "west"}
        (locust,) = running(run, "locustfile")
        wait_for(lambda: len(locust.net_connections()) >= 4, "load on every factory", timeout=120)
        run.process.terminate()
        assert run.finish() == 0


def test_ctrl_c_leaves_nothing_behind_even_when_pressed_again_and_again():
    with watched(*EDGESTEER, "demo") as run:
        wait_for_proxies(run)
        wait_for(lambda: run.process.send_signal(signal.SIGINT) or not running(run, " agent "), "the agents to stop")
        assert run.finish() != 0


def test_a_killed_agent_is_reported_and_its_proxy_is_stopped():
    with watched(*EDGESTEER, "demo") as run:
        wait_for_proxies(run)
        running(run, "site0.toml")[0].kill()
        assert run.finish() == 1
        assert "agent north stopped with status -9" in run.stderr


def test_a_port_in_use_is_refused_at_once():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = CliRunner().invoke(main, ["demo", "--serve", "--port", str(taken.getsockname()[1])])
    assert result.exit_code == 1
    assert "in use" in result.stderr
