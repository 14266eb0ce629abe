"""The controller's store: version 1 stays readable, and kills, damage and a full disk are survived."""

import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from edgesteer_common.config.settings import convert
from edgesteer_common.errors import UserError
from edgesteer_controller.live.accounting.spending import Spending
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import Checkpoint, pack
from edgesteer_controller.live.storage.store import Store

WRITER = """
import sys
import time
from pathlib import Path
from edgesteer_controller.live.storage.checkpoint import Checkpoint, pack
from edgesteer_controller.live.storage.store import Store
store = Store(Path(sys.argv[1]))
for seq in range(1, 100_000):
    store.save("s", pack(Checkpoint(name="s", seq=seq, total_spend=seq, drained={f"s{n}" for n in range(seq % 3000)})))
    print(seq, flush=True)
"""
READER = """
import resource, sys
from pathlib import Path
from edgesteer_controller.live.storage.store import Store
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
store = Store(Path(sys.argv[1]))
print(store.load()["s"][0].seq, store.save("s", b""))
"""


def spending(state, **settings):
    fields = {"broker": "mqtt://b", "state_dir": "s", "services": {"inspect": {"budget": "900/h"}}} | settings
    return Spending(convert(fields, ControllerSettings, "test"), "inspect", state)


def test_version_one_opens_whole(tmp_path):
    shutil.copy(Path(__file__).with_name("controller-v1.db"), tmp_path / "controller.db")
    state, _ = Store(tmp_path).load()["inspect"]
    assert (state.term, state.paused, state.drained, state.service_s) == (2, True, {"west"}, {"north": 0.02})
    assert (state.charged, state.total_forwards) == ({"north": {"run1": {"south": (120, 34_000)}}}, 120)
    budget = spending(state).view(0)
    assert (budget.per_s, budget.spent, budget.period_left_s, budget.set_by_operator) == (0.5, 120, 3500, True)


def test_spend_survives_a_change_of_slot_and_an_edited_budget_replaces_the_operators():
    state = Checkpoint(name="inspect")
    state.budget_change = spending(state).change(5, 3600)
    spending(state).charge(120, 100)
    budget = spending(state, slot="5s", services={"inspect": {"budget": "1800/h"}}).view(0)
    assert (budget.per_s, budget.spent, budget.period_left_s) == (0.5, 120, pytest.approx(3500))


@pytest.mark.parametrize("saves", [1, 333, 1500])
def test_a_kill_in_mid_save_loses_nothing_that_was_saved(tmp_path, saves):
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE) as writer:
        for _ in range(saves):
            writer.stdout.readline()
        writer.kill()
    state, age_s = Store(tmp_path).load()["s"]
    assert state.total_spend == state.seq >= saves and 0 <= age_s < 60


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_clock_that_steps_adds_no_time_to_the_period(tmp_path, monkeypatch, step_s):
    Store(tmp_path).save("s", pack(Checkpoint(name="s")))
    stepped = time.time() + step_s
    monkeypatch.setattr("time.time", lambda: stepped)
    assert 0 <= Store(tmp_path).load()["s"][1] < 60


def test_a_full_disk_is_reported_and_saving_resumes_after_it(tmp_path):
    store = Store(tmp_path)
    store.save("s", pack(Checkpoint(name="s", seq=1)))
    store.database.read("PRAGMA max_page_count = 1")
    big = pack(Checkpoint(name="s", seq=2, drained={f"site{n}" for n in range(5000)}))
    assert not store.save("s", big) and "disk is full. Steering goes on" in store.database.trouble
    assert store.load()["s"][0].seq == 1
    assert store.save("s", big) and store.database.trouble is None


def test_from_a_damaged_store_the_whole_services_are_rescued_and_the_file_is_kept(tmp_path):
    store = Store(tmp_path)
    for name in ("good", "spoilt"):
        store.save(name, pack(Checkpoint(name=f"the {name} one")))
    store.database.close()
    path = tmp_path / "controller.db"
    path.write_bytes(damaged := path.read_bytes().replace(b"the spoilt", b"the Spoilt"))
    assert store.load().keys() == {"good"}
    assert (tmp_path / "controller.db.damaged-1").read_bytes() == damaged
    assert store.save("good", pack(Checkpoint(name="good")))


def test_a_store_from_a_later_release_is_refused_and_left_alone(tmp_path):
    with sqlite3.connect(tmp_path / "controller.db") as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(UserError, match=r"has format 2.*Upgrade"):
        Store(tmp_path).load()
    assert [path.name for path in tmp_path.iterdir()] == ["controller.db"]


def test_a_locked_store_is_neither_taken_for_empty_nor_written_over(tmp_path):
    first = Store(tmp_path)
    first.save("s", pack(Checkpoint(name="s", seq=7)))
    first.database.close()
    store = Store(tmp_path)
    with closing(sqlite3.connect(tmp_path / "controller.db")) as backup:
        backup.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        assert store.load() is None and "another program has locked it" in store.database.trouble
    assert not store.save("s", pack(Checkpoint(name="s")))
    assert store.load()["s"][0].seq == 7 and store.database.trouble is None


@pytest.mark.parametrize("killed", [True, False])
def test_a_store_is_read_whole_where_no_file_can_grow(tmp_path, killed):
    """After a kill, the latest saves are in the write-ahead log."""
    writer = Store(tmp_path)
    writer.save("s", pack(Checkpoint(name="s", seq=7)))
    if not killed:
        writer.database.close()
    shutil.copytree(tmp_path, tmp_path / "copy", ignore=shutil.ignore_patterns("*-shm", "copy"))
    read = subprocess.run([sys.executable, "-c", READER, tmp_path / "copy"], capture_output=True, text=True, check=True)
    assert read.stdout.split() == ["7", "False"]


def test_what_could_not_be_saved_is_saved_with_the_next_service(tmp_path):
    store = Store(tmp_path)
    store.load()
    store.database.read("PRAGMA query_only = 1")
    assert not store.save("resting", pack(Checkpoint(name="resting", paused=True)))
    assert store.save("busy", pack(Checkpoint(name="busy")))
    assert store.load()["resting"][0].paused
