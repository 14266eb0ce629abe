"""Run at a release, as `python -m tests.release.pin`: adds what it offers to pinned/, and takes nothing away."""

import tempfile
from pathlib import Path

from tests.release import internals, outputs, surface
from tests.release.live import BusyFleet
from tests.release.released import PINNED
from tests.support.fleet import Fleet


def add(name, facts):
    path = PINNED / f"{name}.txt"
    known = path.read_text().splitlines() if path.exists() else []
    path.write_text("".join(f"{fact}\n" for fact in sorted({*known, *facts})))


def main():
    add("commands", surface.commands())
    add("settings", surface.settings(internals.SETTINGS))
    add("python", surface.python_names())
    add("offline-output", outputs.offline())
    with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
        busy = BusyFleet(fleet)
        add("routes", busy.routes())
        with busy.at_work():
            for _ in range(20):
                busy.controller.wait_slots(1)
                add("metrics", busy.metrics())
        add("operating-output", outputs.operating(busy.controller))


if __name__ == "__main__":
    main()
