"""Whatever the release offered is still offered. It wrote the files in pinned/ itself; never take a line out."""

import subprocess
import sys
import time

import pytest

from tests.release import internals, outputs, surface
from tests.release.live import BusyFleet
from tests.release.released import PINNED
from tests.support.fleet import Fleet


def dropped(name, facts):
    pinned = (PINNED / f"{name}.txt").read_text().splitlines()
    assert pinned
    return surface.dropped(pinned, set(facts))


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        yield BusyFleet(fleet)


def test_a_release_may_add_and_ask_for_less_but_not_drop_or_ask_for_more():
    pinned = ["f takes a", "f needs (a, b)"]
    assert surface.dropped(pinned, {"f takes a", "f takes c", "f needs (a)"}) == []
    assert surface.dropped(pinned, {"f needs (a, b, c)"}) == sorted(pinned)
    assert surface.dropped(pinned, set()) == sorted(pinned)


def test_commands_and_flags_are_kept():
    assert dropped("commands", surface.commands()) == []


def test_settings_are_kept():
    assert dropped("settings", surface.settings(internals.SETTINGS)) == []


def test_python_names_and_signatures_are_kept():
    assert dropped("python", surface.python_names()) == []


def test_solve_and_simulate_print_the_same_fields():
    assert dropped("offline-output", outputs.offline()) == []


def test_routes_and_their_fields_are_kept(busy):
    assert dropped("routes", busy.routes()) == []
    assert "<html" in busy.controller.get("/")


def test_metrics_and_their_labels_are_kept(busy):
    deadline = time.monotonic() + 60
    with busy.at_work():
        while (lacking := dropped("metrics", busy.metrics())) and time.monotonic() < deadline:
            busy.controller.wait_slots(1)
    assert lacking == []


def test_the_operators_commands_print_the_same_fields(busy):
    assert dropped("operating-output", outputs.operating(busy.controller)) == []


def test_the_sample_service_is_still_a_module_to_run():
    """Its port is fixed, so it is given an address of the wrong kind, and must get as far as binding."""
    command = [sys.executable, "-m", "edgesteer_loadtest.stack.service", "north", "50", "::1"]
    assert "in server_bind" in subprocess.run(command, capture_output=True, text=True, timeout=60, check=False).stderr
