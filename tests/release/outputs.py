"""What the commands print for other programs to read."""

import json

from tests.release import surface
from tests.release.released import STORED
from tests.support.basics import edgesteer


def printed(*arguments, **options):
    result = edgesteer(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def offline():
    yield from surface.shape("solve", json.loads(printed("solve", STORED / "slots.jsonl").splitlines()[0]))
    simulated = printed("simulate", STORED / "scenario/day.toml", "--policy", "exact", "--hindsight", "--json")
    yield from surface.shape("simulate", json.loads(simulated))


def operating(controller):
    for command in (["status"], ["pause"], ["resume"], ["budget"], ["budget", "inspect", "90/s"]):
        answer = json.loads(printed(*command, "--config", controller.config, "--json"))
        if command == ["status"]:  # the rest comes and goes with the traffic; routes.txt has it, as /api/state
            answer = {"health": answer["health"], "controller": answer["controller"]}
        yield from surface.shape(" ".join(command[:2]), answer)


def experiment(folder):
    """Runs the stored plant, and leaves its results in `folder`."""
    choice = ["--plant", STORED / "plant.toml", "--policy", "weighted-least-connections", "--repeats", 1]
    printed("experiment", *choice, "--warm-up", "0s", "--duration", "2s", "--out", folder)
