import ipaddress
import subprocess
import threading
import time
import tomllib
from pathlib import Path

import msgspec
import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder

from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import load_settings
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_loadtest.load.job import Job
from edgesteer_loadtest.stack import source
from edgesteer_loadtest.stack.factories import make_factories, shifting_load
from edgesteer_loadtest.stack.files import stack_files
from edgesteer_loadtest.stack.service import Server
from tests.support.basics import free_port, need
from tests.support.manual import ROOT
from tests.support.secure_fleet import run_in_process
from tests.support.traffic import call


def test_the_compose_folder_is_what_the_command_writes():
    """To mend: edgesteer compose compose --force"""
    folder = ROOT / "compose"
    found = {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}
    assert found == stack_files(make_factories(4, 1.0), "edgesteer", folder, ROOT)


@pytest.mark.parametrize("count", [1, 4, 40])
def test_any_number_of_factories_makes_a_valid_stack(tmp_path, count):
    folder = tmp_path / "a $tack #1"
    assert run_in_process("compose", folder, "--factories", count).exit_code == 0
    checked = subprocess.run([need("docker-compose"), "config"], cwd=folder, capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    stack = yaml.safe_load((folder / "compose.yaml").read_text())
    assert (folder / stack["x-build"]["context"]).resolve() == ROOT
    load_settings(folder / "settings/controller.toml", ControllerSettings)
    job = msgspec.json.decode((folder / "settings/load.json").read_bytes(), type=Job)
    assert len(job.sites) == count
    for site in job.sites:
        agent = load_settings(folder / f"settings/{site.name}.toml", AgentSettings)
        assert agent.services["inspect"].container == stack["services"][f"{site.name}-inspect"]["container_name"]
    subnets = [each["ipam"]["config"][0]["subnet"] for each in stack["networks"].values() if "ipam" in each]
    assert len(set(map(ipaddress.ip_network, subnets))) == (count + 2 if count == 40 else 0)


@pytest.mark.parametrize("count", [2, 3, 4, 7, 1000])
def test_some_factory_is_always_overloaded_and_the_fleet_never(count):
    factories = make_factories(count, 1.0)
    capacities = [factory.capacity_rps for factory in factories]
    assert len(set(capacities)) > 1
    for levels in zip(*(site.levels for site in shifting_load(factories).sites), strict=True):
        assert any(level > capacity for level, capacity in zip(levels, capacities, strict=True))
        assert sum(levels) < sum(capacities)


def test_an_edited_file_is_replaced_only_by_force(tmp_path):
    run_in_process("compose", tmp_path)
    (tmp_path / "settings/west.toml").write_text("mine")
    assert "--force" in run_in_process("compose", tmp_path).stderr
    assert (tmp_path / "settings/west.toml").read_text() == "mine"
    assert run_in_process("compose", tmp_path, "--force").exit_code == 0


@pytest.mark.parametrize("option", [("--name", "a b"), ("--cpus", "nan"), ("--factories", "0")])
def test_a_bad_option_is_named(tmp_path, option):
    result = run_in_process("compose", tmp_path, *option)
    assert result.exit_code != 0
    assert option[0] in result.stderr
    assert not list(tmp_path.iterdir())


def test_with_no_checkout_the_stack_brings_a_source_that_builds(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "checkout", lambda: None)
    run_in_process("compose", tmp_path)
    assert yaml.safe_load((tmp_path / "compose.yaml").read_text())["x-build"]["context"] == "source"
    ours, copy = (
        tomllib.loads((root / "pyproject.toml").read_text())["project"] for root in (ROOT, tmp_path / "source")
    )
    assert (copy["scripts"], len(copy["dependencies"])) == (ours["scripts"], len(ours["dependencies"]))
    assert any(line.startswith("numba") for line in copy["optional-dependencies"]["learn"])
    files = set(
        map(Path, (file.distribution_path for file in WheelBuilder(str(tmp_path / "source")).recurse_included_files()))
    )
    assert {
        Path("edgesteer_agent/proxies/haproxy/templates/haproxy.cfg.j2"),
        Path("edgesteer_common/cli/entry.py"),
    } <= files


def test_the_service_spends_cpu_time_on_each_request():
    with Server(("127.0.0.1", port := free_port()), "north", 0.05) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        before_s = time.process_time()
        answer = call(port)
        server.shutdown()
    assert time.process_time() - before_s >= 0.05
    assert answer.body.startswith(b"inspected at north")
