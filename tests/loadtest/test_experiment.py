import json
import signal
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from edgesteer_loadtest.plants.catalogue import find_plant
from edgesteer_loadtest.policies import choose_policies
from edgesteer_loadtest.trial import schedule, waves
from tests.support.basics import EDGESTEER, free_port, need
from tests.support.leftovers import watched

EXPERIMENT = [*EDGESTEER, "experiment", "--repeats", "1"]
# "hot" gets twice what it can serve.
SWAMPED = """
service_time = "50ms"
round_trip = "10ms"
[sites]
hot = { workers = 2, rate = 80 }
"Plant 2" = { workers = 8, users = 10 }
"""


class OwnGateway(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.server.seen.append((self.path, self.headers["x-key"], body))
        time.sleep(0.5)
        self.send_response(200)
        self.send_header("x-site", "NORTH")
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def gateway(monkeypatch):
    monkeypatch.setattr(ThreadingHTTPServer, "request_queue_size", 256)
    with ThreadingHTTPServer(("127.0.0.1", 0), OwnGateway) as server:
        server.seen = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_edgesteer_and_a_balancer_get_the_same_load_and_are_compared(plant_file, tmp_path):
    need("haproxy")
    choice = ["--plant", plant_file(SWAMPED), "--policy", "edgesteer,weighted-least-connections", "--out", tmp_path]
    timing = ["--warm-up", "5s", "--duration", "3s", "--budget", "70/s", "--budget-period", "3s"]
    with watched(*EXPERIMENT, *choice, *timing, "--json") as run:
        assert run.finish() == 0, run.stderr
        results = json.loads(run.stdout)
    ours, theirs = results["runs"]
    assert ours["sites"]["hot"]["requests"] == theirs["sites"]["hot"]["requests"] > 200
    assert ours["total"]["errors"] == theirs["total"]["errors"] == 0
    assert ours["sites"]["hot"]["forwarded_share"] > 0.35
    assert ours["sites"]["Plant 2"]["forwarded_share"] < 0.5
    assert ours["forwards_per_period"][-1] > 60
    row, (simulated,) = results["summary"][0], results["dispatcher_runs"]
    assert row["ratios"]["forwards"] == pytest.approx(ours["total"]["forwards"] / theirs["total"]["forwards"])
    assert simulated["sites"]["hot"]["requests"] == ours["sites"]["hot"]["requests"]
    assert row["dispatcher_ratio"] == pytest.approx(ours["total"]["mean_ms"] / simulated["total"]["mean_ms"])
    assert {"report.html", "summary.csv", "runs.csv", "results.json"} <= {path.name for path in tmp_path.iterdir()}


def test_own_gateways_get_the_own_request_at_the_asked_rate_however_slow_they_are(plant_file, gateway, tmp_path):
    (tmp_path / "part.bin").write_bytes(b"\x00\xff")
    plant = plant_file(f"""
        load = {{ think_time = "0s" }}
        sites.north = {{ gateway = "http://127.0.0.1:{gateway.server_port}", rate = 30 }}
        sites.south = {{ gateway = "http://127.0.0.1:{gateway.server_port}", users = 2 }}
        [request]
        method = "post"
        path = "/prüfen?a=1"
        headers.X-Key = "k"
        body_file = "part.bin"
        site_header = "X-Site"
    """)
    with watched(*EXPERIMENT, "--plant", plant, "--warm-up", "0", "--duration", "2", "--json") as run:
        assert run.finish() == 0, run.stderr
        (deployed,) = json.loads(run.stdout)["runs"]
    north, south = deployed["sites"].values()
    assert set(gateway.seen) == {("/pr%C3%BCfen?a=1", "k", b"\x00\xff")}
    assert len(gateway.seen) == deployed["total"]["requests"]
    assert north["requests"] == pytest.approx(60, rel=0.3)
    assert 2 <= south["requests"] <= 8
    assert north["mean_ms"] >= 500
    assert (north["forwarded_share"], south["forwarded_share"]) == (0, 1)


def test_an_interrupted_experiment_keeps_its_finished_runs(plant_file, tmp_path):
    need("haproxy")
    options = ["--plant", plant_file(SWAMPED), "--policy", "round-robin", "--warm-up", "0", "--duration", "1"]
    with watched(*EXPERIMENT, *options, "--repeats", "50", "--out", tmp_path) as run:
        run.wait_to_say("[2/50]")
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 1
        assert "round-robin" in run.stdout
    assert json.loads((tmp_path / "results.json").read_text())["runs"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--policy", "roundrobin"], 'did you mean "round-robin"'),
        (["--plant", "hotspot"], 'did you mean "hot-spot"'),
        (["--plant", "none.toml"], "none.toml: cannot read"),
        (["--duration", "soon"], "write a number and a unit"),
        (["--duration", "1day"], "Shorten --duration"),
        (["--budget", "50"], 'such as "25/s"'),
        (["--load-scale", "nan"], "write a number above 0"),
        (["--load-scale", "1e308"], "--load-scale"),
    ],
)
def test_a_wrong_option_is_refused_before_anything_runs(options, message):
    result = CliRunner().invoke(main, ["experiment", *options])
    assert result.exit_code != 0
    assert message in result.stderr


def test_a_gateway_that_is_down_is_named(plant_file):
    plant = plant_file(f'sites.north = {{ gateway = "http://127.0.0.1:{free_port()}", rate = 1 }}')
    result = CliRunner().invoke(main, ["experiment", "--plant", str(plant)])
    assert "sites.north.gateway" in result.stderr
    assert "cannot connect" in result.stderr


def test_a_missing_proxy_is_named_with_its_install_line(monkeypatch):
    monkeypatch.setenv("PATH", "/nowhere")
    assert "apt install haproxy" in CliRunner().invoke(main, ["experiment", "--policy", "direct"]).stderr


def test_runs_at_once_each_get_the_work_and_the_bytes_of_the_simulation(plant_file, tmp_path):
    """Nothing queues for a worker and there is one place to go, so only overhead sets a run apart from it."""
    need("haproxy")
    plant = plant_file("""
        variation = 1
        kinds.up = { share = 1, request_size = "100kB", service_time = "100ms" }
        kinds.down = { share = 1, answer_size = "100kB", service_time = "300ms" }
        sites.a = { workers = 0, rate = 8, uplink = "8Mbit/s" }
        sites.b = { workers = 30 }
    """)
    options = ["--policy", "round-robin,windowed", "--jobs", "2", "--warm-up", "0", "--duration", "2"]
    with watched(*EXPERIMENT, "--plant", plant, *options, "--out", tmp_path, "--json") as run:
        assert run.finish() == 0, run.stderr
        results = json.loads(run.stdout)
    (simulated,) = results["dispatcher_runs"]
    assert [live["policy"] for live in results["runs"]] == ["round-robin", "windowed"]
    for live in results["runs"]:
        assert (live["total"]["requests"], live["total"]["errors"]) == (simulated["total"]["requests"], 0)
        assert live["stand_ins_late_p99_ms"] > 0
        assert live["total"]["mean_ms"] > 0.97 * simulated["total"]["mean_ms"]
        assert live["total"]["p99_ms"] > 0.97 * simulated["total"]["p99_ms"]


def test_own_gateways_are_never_loaded_by_two_runs_at_once(plant_from):
    plants = [find_plant("lan"), plant_from('sites.a = { gateway = "http://127.0.0.1:1", rate = 1 }')]
    trials = schedule(plants, choose_policies([]), range(2))
    assert [len(wave) for wave in waves(trials, jobs=2)] == [2, 1, 1, 2, 1, 1]
