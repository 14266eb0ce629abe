"""`install.sh` and the unit on a real agent, under a folder that stands for /, with a stand-in for systemd."""

import os
import subprocess

import pytest

from tests.support.basics import EDGESTEER, need, wait_for
from tests.support.fleet import Process
from tests.support.manual import replaced
from tests.support.secure_fleet import SecureFleet
from tests.support.traffic import Load, Service, call

_PROGRAMS = {
    "opt/edgesteer/bin/edgesteer": f'exec {" ".join(EDGESTEER)} "$@"',
    "bin/id": "echo 0",
    "bin/runuser": 'shift 3; exec "$@"',
    "bin/journalctl": "",
    "bin/systemctl": """echo "$1" >> "$ROOT/asked"
        case "$1" in
            is-active) [ -e "$ROOT/active" ] ;;
            start) touch "$ROOT/active" ;;
            reload) $(sed -n 's/^ExecReload=//p' "$ROOT/etc/systemd/system/$2.service") ;;
        esac""",
}


class Machine:
    def __init__(self, root):
        self.root, self.fleet = root, SecureFleet(root / "fleet", ["north"])
        self.source, self.installed = self.fleet.config("north"), root / "etc/edgesteer/agent/agent.toml"
        self.unit = root / "etc/systemd/system/edgesteer-agent.service"
        for folder in ("run/systemd/system", "etc/systemd/system", "opt/edgesteer/bin", "bin"):
            (root / folder).mkdir(parents=True)
        for name, script in _PROGRAMS.items():
            (root / name).write_text(f"#!/bin/sh\n{script}\n")
            (root / name).chmod(0o755)
        moved = {f"/{top}/": f"{root}/{top}/" for top in ("etc", "opt")}
        self.fleet.edit(self.source.with_name(self.unit.name), moved)
        self.fleet.edit(self.source.with_name("install.sh"), moved | {"/run/": f"{root}/run/", '-g "$unit"': ""})
        self.fleet.edit(self.source, {'"state"': f'"{root}/state"'})

    def install(self):
        """The script's outcome, and the last thing that it asked of systemd."""
        environment = os.environ | {"ROOT": str(self.root), "PATH": f"{self.root}/bin:{os.environ['PATH']}"}
        (self.root / "asked").write_text("nothing\n")
        done = subprocess.run(
            ["sh", self.source.with_name("install.sh")], env=environment, capture_output=True, text=True
        )
        return done, (self.root / "asked").read_text().split()[-1]


@pytest.fixture
def machine(tmp_path):
    need("haproxy")
    machine = Machine(tmp_path)
    yield machine
    machine.fleet.stop()


def test_it_starts_then_reloads_with_no_gap_and_takes_back_what_is_refused(machine):
    fleet, moved = machine.fleet, Service("moved")
    done, asked = machine.install()
    assert (done.returncode, asked) == (0, "start"), done.stderr
    agent = Process(machine.root / "agent", [*EDGESTEER, "agent", "--config", machine.installed]).start()
    try:
        wait_for(lambda: call(fleet.ports["north"]).site == "north", "the agent", timeout=60)
        with Load(fleet.ports["north"], 20) as load:
            fleet.edit(machine.source, {fleet.services["north"].address: moved.address})
            done, asked = machine.install()
            assert (done.returncode, asked, call(fleet.ports["north"]).site) == (0, "reload", "moved"), done.stderr
            good = machine.installed.read_text()
            for old, new, words in (
                ("workers = 4", "workers = 0", "whole number"),
                ("north", "south", "cannot change"),
            ):
                machine.source.write_text(replaced(good, {old: new}))
                done, _ = machine.install()
                assert (done.returncode, words in done.stderr, machine.installed.read_text()) == (1, True, good)
        assert load.failures() == []
    finally:
        agent.stop()
        moved.stop()


def test_an_agent_of_a_release_that_cannot_reload_is_ended_without_its_proxy(machine):
    machine.unit.write_text("[Service]\nKillMode=process\n")
    (machine.root / "active").touch()
    done, asked = machine.install()
    assert (done.returncode, asked) == (0, "kill"), done.stderr
