"""The example agent, started by its README's command, in a fleet with a real broker, controller and agent."""

import ast
import json
import re
import shlex
import subprocess
import sys
from types import SimpleNamespace

import pytest

from edgesteer_common.names import name_id
from tests.support.basics import edgesteer, free_port, wait_for
from tests.support.fleet import Fleet, Process, listens
from tests.support.manual import ROOT, replaced
from tests.support.traffic import Load, Service, call, sites_of

FOLDER = ROOT / "examples/agent"
NAME = "Plant 2"


def readme_command(replacements):
    [command] = re.findall(r"^python (agent\.py.*?)^```", (FOLDER / "README.md").read_text(), re.MULTILINE | re.DOTALL)
    script, *flags = shlex.split(replaced(command, {"\\\n": ""}))
    for flag, value in replacements.items():
        flags[flags.index(flag) + 1] = value
    return [sys.executable, FOLDER / script, *flags]


@pytest.fixture
def plant(tmp_path):
    with Fleet(tmp_path) as fleet:
        controller, north = fleet.controller(), fleet.agent("north", workers=16, service_s=0.08)
        service, port = Service(NAME, workers=2, service_s=0.08), free_port()
        flags = {"--site": NAME, "--broker-port": fleet.broker.port, "--upstream": service.address}
        flags |= {"--listen": f"127.0.0.1:{port}", "--peer-listen": f"127.0.0.1:{free_port()}"}
        example = Process(tmp_path / "example", readme_command(flags)).start()
        try:
            wait_for(lambda: listens(port), "the example's relay")
            controller.wait().wait_for_plans(north, SimpleNamespace(name=NAME, service=service))
            yield SimpleNamespace(controller=controller, north=north, example=example, port=port, service=service)
        finally:
            example.kill()
            service.stop()
            print(example.log)


def dropped_messages(controller):
    return re.findall(r"^edgesteer_dropped_messages_total\S* [1-9].*", controller.get("/metrics"), re.MULTILINE)


def test_it_forwards_its_overload_and_each_forward_is_charged_once(plant):
    with Load(plant.port, 50) as load:
        wait_for(lambda: sum(answer.site == "north" for answer in load.answers) >= 40, "forwards")
    assert load.failures() == []
    forwards = sum(answer.site == "north" for answer in load.answers)
    plant.controller.wait_slots(2)
    wait_for(lambda: plant.controller.service()["budget"]["total_spend"] == forwards, f"{forwards} to be charged")
    assert plant.controller.sites()[NAME]["capacity_rps"] == pytest.approx(25)
    assert dropped_messages(plant.controller) == []


def test_it_serves_a_drained_site_and_says_goodbye(plant):
    result = edgesteer("drain", "north", "--force", "--config", plant.controller.config)
    assert result.returncode == 0, result.stderr
    assert sites_of(plant.north.port, 5) == {NAME: 5}
    assert plant.example.stop() == 0
    wait_for(lambda: plant.controller.sites()[NAME]["status"] == "left", "the goodbye")
    assert dropped_messages(plant.controller) == []


def test_it_follows_a_drain_until_the_plan_expires(plant):
    result = edgesteer("drain", NAME, "--force", "--config", plant.controller.config)
    assert result.returncode == 0, result.stderr
    assert sites_of(plant.port, 5) == {"north": 5}
    plant.controller.kill()
    wait_for(lambda: call(plant.port).site == NAME, "the plan to expire")


def test_its_ids_are_the_products():
    names = ["north", "Plant 2", "Köln", "Ko\u0308ln", "STRAßE", "a_b/#+", "東京" * 9, "x" * 48, "x" * 49]
    script = "import agent, json, sys; print(json.dumps([agent.id_of(name) for name in sys.argv[1:]]))"
    printed = subprocess.run([sys.executable, "-Bc", script, *names], cwd=FOLDER, capture_output=True, check=True)
    assert json.loads(printed.stdout) == [name_id(name) for name in names]


def test_it_needs_only_msgpack_and_paho():
    files = list(FOLDER.glob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    packages = {module.partition(".")[0] for module in modules} - {file.stem for file in files}
    assert packages - sys.stdlib_module_names == {"msgpack", "paho"}
