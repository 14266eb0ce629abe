"""Whatever the release offered is still offered. The files in pinned/ were written by it, and are never edited."""

import subprocess
import sys

import pytest

from tests.release import internals, surface
from tests.release.live import busy_fleet, live_facts
from tests.release.released import HERE
from tests.support.basics import EDGESTEER


def dropped(name, facts):
    pinned = (HERE / "pinned" / f"{name}.txt").read_text().splitlines()
    assert pinned
    return sorted(set(pinned) - set(facts))


@pytest.fixture(scope="module")
def running_facts(tmp_path_factory):
    with busy_fleet(tmp_path_factory.mktemp("fleet"), EDGESTEER) as (controller, _, _, metrics_url):
        return live_facts(controller, metrics_url)


def test_commands_and_flags_are_kept():
    assert dropped("commands", surface.commands()) == []


def test_settings_are_kept():
    assert dropped("settings", surface.settings(internals.SETTINGS)) == []


def test_python_names_and_signatures_are_kept():
    assert dropped("python", surface.python_names()) == []


@pytest.mark.parametrize("name", ["routes", "metrics"])
def test_a_running_fleet_keeps_its(name, running_facts):
    assert dropped(name, running_facts[name]) == []


def test_the_sample_service_is_still_a_module_to_run():
    """Its port is fixed, so it is given an address of the wrong kind, and must get as far as binding."""
    command = [sys.executable, "-m", "edgesteer_loadtest.stack.service", "north", "50", "::1"]
    assert "in server_bind" in subprocess.run(command, capture_output=True, text=True, timeout=60, check=False).stderr
