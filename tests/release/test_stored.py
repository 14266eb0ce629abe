"""What users stored with the release opens whole. It wrote the files in stored/ itself, or read them; never edit one.

The two databases are written afresh by the released controller, in test_mixed_fleet.py. The model is beside test_il.py.
"""

import json
import re
import shutil
import socket
import tempfile
import tomllib
from pathlib import Path

import msgspec
import pytest

from edgesteer_controller.simulation.frontier import hindsight
from edgesteer_controller.simulation.runner import simulate
from edgesteer_controller.simulation.scenario_file import load_scenario
from tests.release import internals, outputs, surface
from tests.release.live import overheard
from tests.release.released import STORED
from tests.support.basics import EDGESTEER, free_port, need, wait_for
from tests.support.fleet import Process
from tests.support.manual import replaced
from tests.support.traffic import Service, sites_of


def stored_json(name):
    return json.loads((STORED / name).read_text())


@pytest.mark.parametrize("path", sorted(STORED.glob("settings/*.toml")), ids=lambda path: path.stem)
def test_settings_are_still_taken_as_they_were_spelled(path):
    kind = internals.SETTINGS[path.stem.partition("-")[0]]
    assert isinstance(internals.load_settings(path, kind), kind)


def test_an_agent_reports_the_stored_forwards_and_fails_over_to_the_stored_peer(fleet):
    south, north = fleet.agent("south").wait(), fleet.agent("north").wait()
    north.power_off()
    north.service.stop()
    memory = stored_json("agent.json")["services"]["inspect"]
    moved = {memory["plan"]["peers"]["south"]["address"]: f"127.0.0.1:{south.peer_port}"}
    shutil.rmtree(state := north.folder / "state")
    state.mkdir()
    (state / "agent.json").write_text(replaced((STORED / "agent.json").read_text(), moved))
    shutil.copy(STORED / "proxy.json", state)
    with overheard(fleet.broker) as heard:
        north.start().wait()
        report = wait_for(
            lambda: next((data for topic, data in heard if topic.endswith("north/report")), 0), "a report"
        )
    assert surface.missing(memory["forwards"], msgspec.msgpack.decode(report)["services"][0]["earlier"]) == []
    wait_for(lambda: sites_of(north.port, 10) == {"south": 10}, "the stored peer to serve")
    assert list(state.glob("*.damaged*")) == []


def ask(path, command):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(path))
        connection.sendall(f"{command}\n".encode())
        return connection.makefile().read()


@pytest.fixture
def operators_haproxy(fleet):
    """The stored config and settings, moved to this machine's free ports, in a folder short enough for a socket."""
    with tempfile.TemporaryDirectory() as name:
        folder, service, peer_address = Path(name), Service("north"), f"127.0.0.1:{free_port()}"
        both = {"/run/haproxy/edgesteer.sock": folder / "admin.sock", ":5140": f":{free_port()}"}
        config = {"0.0.0.0:8101": f"127.0.0.1:{free_port()}", "0.0.0.0:9101": peer_address}
        config |= {"127.0.0.1:7101": service.address, "south.example:9101": f"127.0.0.1:{free_port()}"}
        settings = {"/var/lib/edgesteer-agent": folder, "mqtt://hub.example:1883": fleet.broker.url}
        settings |= {"north.example:9101": peer_address}
        for file, places in (("haproxy.cfg", config), ("agent.toml", settings)):
            (folder / file).write_text(replaced((STORED / "existing" / file).read_text(), both | places))
        haproxy = Process(folder, [need("haproxy"), "-db", "-n", "200", "-f", "haproxy.cfg"]).start()
        try:
            wait_for(lambda: ask(folder / "admin.sock", "show info"), "HAProxy")
            yield folder
        finally:
            haproxy.kill()
            service.stop()


def test_an_agent_gives_an_operators_proxy_the_stored_weights_back(operators_haproxy):
    folder, admin = operators_haproxy, operators_haproxy / "admin.sock"
    process = "-".join(re.findall(r"^(?:Pid|Start_time_sec): (\d+)", ask(admin, "show info"), re.MULTILINE))
    (folder / "existing.json").write_text(json.dumps(stored_json("existing/existing.json") | {"process": process}))

    def weights():
        return {server: int(ask(admin, f"get weight inspect/{server}").split()[0]) for server in ("here", "south")}

    ask(admin, "set weight inspect/here 200; set weight inspect/south 56")  # as the killed agent left them
    assert weights() == {"here": 200, "south": 56}
    agent = Process(folder, [*EDGESTEER, "agent", "--config", "agent.toml"]).start()
    try:
        wait_for(lambda: weights() == {"here": 7, "south": 0}, "the operator's weights", timeout=60)
    finally:
        agent.kill()


def test_a_fleet_grows_by_the_stored_choices(tmp_path):
    outputs.printed("init", tmp_path / "fleet", "--controller", "hub.example:8884", "first=first.example")
    shutil.copy(STORED / "fleet.json", tmp_path / "fleet")
    outputs.printed("init", tmp_path / "fleet", "west=west.example")
    expected = stored_json("fleet.json")
    expected["sites"].append({"name": "west", "location": "west.example"})
    del expected["version"]
    assert surface.missing(expected, json.loads((tmp_path / "fleet/fleet.json").read_text())) == []
    west = tomllib.loads((tmp_path / "fleet/sites/west/agent.toml").read_text())
    label = {"upstream": "127.0.0.1:7102", "advertise": "west.example:9102", "workers": 6}
    expected = {"broker": "mqtts://hub.example:8884", "proxy": "envoy", "services": {"Label": label}}
    assert surface.missing(expected, west) == []


def test_an_exported_scenario_gives_the_figures_that_it_gave():
    scenario = load_scenario(STORED / "scenario/day.toml")
    run, then = simulate(scenario, "exact"), stored_json("scenario/simulated.json")
    assert len(run.delay_s) == len(run.cost) == len(run.backlog) == then["slots"]
    assert run.mean_delay_s == pytest.approx(then["mean_delay_s"], rel=1e-3)
    assert hindsight(scenario).delay_s == pytest.approx(then["hindsight_delay_s"], rel=1e-3)


def test_a_recording_gives_the_optima_that_it_gave():
    def objectives(lines):
        return [json.loads(line)["objective"] for line in lines.splitlines()]

    then = objectives((STORED / "slots-solved.jsonl").read_text())
    assert objectives(outputs.printed("solve", STORED / "slots.jsonl")) == pytest.approx(then, rel=1e-6)


def test_a_stored_plant_runs_and_its_results_keep_their_fields_and_columns(tmp_path):
    need("haproxy")
    outputs.experiment(tmp_path)
    now = set(surface.shape("", json.loads((tmp_path / "results.json").read_text())))
    assert surface.dropped(surface.shape("", stored_json("results/results.json")), now) == []
    for name in ("summary.csv", "runs.csv"):
        then, now = (
            (folder / name).read_text().splitlines()[0].split(",") for folder in (STORED / "results", tmp_path)
        )
        assert surface.dropped(then, now) == []
