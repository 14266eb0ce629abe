import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from torch_geometric.data import Batch

from edgesteer_common.cli.entry import main
from edgesteer_controller.commands import train as command
from edgesteer_controller.research.learning import sources
from edgesteer_controller.research.learning.examples import label
from edgesteer_controller.research.learning.fleets import GENERATORS
from edgesteer_controller.research.learning.network import RoleNetwork
from edgesteer_controller.research.learning.training import as_data
from edgesteer_controller.solvers.il.model_file import load_model, save_model
from edgesteer_controller.solvers.il.network import Shape

RECORDING = Path(__file__).with_name("samples") / "recording-v1.jsonl"
SCENARIO = """
model = "shared"
trace = "trace.csv"
cycles_per_request = 1
request_bits = 1
capacity_hz = [10, 30]
bandwidth_bps = 100
link_cost = 1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RECORDING, "slots.jsonl")
    Path("plant.toml").write_text(SCENARIO)
    Path("trace.csv").write_text("north,south\n" + "".join(f"{20 + slot},5\n" for slot in range(30)))


def run(arguments):
    return CliRunner().invoke(main, ["train", "-o", "roles.safetensors", *arguments.split()], catch_exceptions=False)


def held_out(arguments):
    result = run(f"--json {arguments}")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["held_out"]


def read(name, slots=100, service=None):
    warnings = []
    return sources.from_file(Path(name), slots, service, np.random.default_rng(0), warnings.append), warnings


@pytest.mark.parametrize(("sizes", "heads"), [((1, 5, 30), None), ((12, 12, 12), 12)])
def test_numpy_gives_the_logits_that_torch_gives(sizes, heads):
    torch.manual_seed(0)
    network, random = RoleNetwork(Shape(16, 3, heads)), np.random.default_rng(0)
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.25)
    examples = [label(GENERATORS["live"](random, sites), "exact", 0) for sites in sizes]
    batch = Batch.from_data_list([as_data(example) for example in examples])
    expected = network(batch.x, batch.edge_index, batch.edge_attr).detach().numpy()
    save_model(network.exported(), Path("roles.safetensors"))
    model = load_model(Path("roles.safetensors"))
    assert np.vstack([model.logits(example.graph) for example in examples]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("head", "sites"), [("shared", None), ("per-site", 5)])
def test_training_learns_the_experts_roles(head, sites):
    [figures] = held_out(f"--expert exact --slots 300 --epochs 15 --head {head}")
    assert figures["slots"] == 30
    assert figures["accuracy"] > 0.8
    assert figures["mean_gap"] < 0.03
    assert load_model(Path("roles.safetensors")).shape.sites == sites


def test_recordings_scenarios_and_generators_train_together_with_hh_as_the_expert():
    result = run("slots.jsonl plant.toml --generator live --sites 2,3 --slots 12 --epochs 2")
    assert [line.split()[0] for line in result.stdout.splitlines()[1:]] == [
        "slots.jsonl",
        "plant.toml",
        "generator",
        "Wrote",
    ]
    assert "Epoch 2 of 2: loss" in result.stderr


def test_equal_seeds_give_equal_model_files():
    files = []
    for seed in (1, 1, 2):
        held_out(f"--expert exact --slots 20 --epochs 1 --seed {seed}")
        files.append(Path("roles.safetensors").read_bytes())
    assert files[0] == files[1] != files[2]


def test_a_version_1_recording_is_read_by_service_at_its_own_prices():
    problems, warnings = read("slots.jsonl", service="Inspect")
    assert [(one.requests.tolist(), one.backlog) for one in problems] == [([180, 20], 0), ([150, 60], 1e-4)]
    assert not warnings


def test_a_scenarios_slots_are_evenly_spaced_and_get_a_spread_of_prices():
    problems, _ = read("plant.toml", slots=4)
    assert [problem.requests[0] for problem in problems] == [20, 30, 39, 49]
    assert len({problem.backlog for problem in problems}) > 2


def test_torn_lines_and_slots_with_no_plan_are_left_out_with_a_warning():
    text = RECORDING.read_text()
    Path("slots.jsonl").write_text(text + text.replace("[100, 100]", "[0, 0]") + text[:50], encoding="utf-16")
    problems, warnings = read("slots.jsonl")
    assert len(problems) == 3
    assert "line 7" in warnings[0]
    assert "3 slots" in warnings[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "line 1: version = 2"),
        ("[150, 60]", "[150, -60]", "line 3: requests[1] = -60"),
        ('"workers"', '"wrokers"', "wrokers"),
        ('"problem"', '"slot"', "line 1: Object missing required field `problem`"),
        ("{", "", "no recorded slot"),
    ],
)
def test_a_bad_recording_is_refused_with_its_line(old, new, message):
    Path("slots.jsonl").write_text(RECORDING.read_text().replace(old, new))
    result = run("slots.jsonl")
    assert result.exit_code == 1
    assert message in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.jsonl", "cannot read the file"),
        ("slots.jsonl --service inspekt", 'did you mean "inspect"'),
        ("slots.jsonl --service label", "2 or more slots"),
        ("slots.jsonl -o slots.jsonl", "that is a file to train on"),
        ("-o nowhere/roles.safetensors", "cannot write there"),
        ("--sites 0", "from 1 to"),
        ("--sites 1000", "Use --slots 50 or less"),
        ("--sites 3,4 --slots 4 --head per-site", "Use --head shared"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(arguments, message):
    result = run(arguments)
    assert result.exit_code == 1
    assert message in result.stderr
    assert not Path("roles.safetensors").exists()
    assert Path("slots.jsonl").read_text() == RECORDING.read_text()


def test_the_command_offers_every_generator():
    [option] = [option for option in command.train.params if option.name == "generators"]
    assert list(option.type.choices) == list(GENERATORS)
