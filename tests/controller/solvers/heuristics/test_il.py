import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from edgesteer_common.errors import UserError
from edgesteer_controller.problem.data import Problem
from edgesteer_controller.research.learning.fleets import GENERATORS
from edgesteer_controller.solvers.hh.imbalance import imbalance_of
from edgesteer_controller.solvers.hh.roles import SINK, roles_of
from edgesteer_controller.solvers.hh.terms import terms_of
from edgesteer_controller.solvers.il.graph import graph_of
from edgesteer_controller.solvers.il.model_file import SHIPPED, load_model, save_model
from edgesteer_controller.solvers.il.network import RoleModel, Shape
from edgesteer_controller.solvers.interface import solve

SAMPLES = Path(__file__).with_name("samples")
FROZEN = SAMPLES / "model-v1.safetensors"
FLEET = Problem("queue", [190, 10, 40], [100, 100, 80], np.full((3, 3), 1e3), np.ones((3, 3)), 1, 1, 1e-4, 1, 1e-4)


def logits(problem, path=SHIPPED):
    terms = terms_of(problem)
    return load_model(path).logits(graph_of(terms, imbalance_of(terms)))


def all_sinks_model(sites=None):
    shape = Shape(2, 1, sites)
    weights = {name: np.zeros(size, np.float32) for name, size in shape.tensors().items()}
    weights["output.bias"][:, SINK] = 1
    return RoleModel(shape, weights)


def rewritten(**changes):
    with safetensors.safe_open(FROZEN, "numpy") as file:
        [(key, header)] = file.metadata().items()
    return safetensors.numpy.save(load_model(FROZEN).weights, {key: json.dumps(json.loads(header) | changes)})


@pytest.mark.parametrize("generator", ["paper", "batch", "live"])
def test_the_shipped_model_predicts_the_optimums_roles(generator):
    random = np.random.default_rng(11)
    problems = [GENERATORS[generator](random, sites) for sites in (3, 7, 15, 40) * 8]
    hits = [logits(problem).argmax(axis=1) == roles_of(solve(problem).flows) for problem in problems]
    assert np.concatenate(hits).mean() > 0.88


def test_predictions_do_not_depend_on_units_or_on_the_order_of_sites():
    problem = GENERATORS["paper"](np.random.default_rng(2), 12).repriced(1e8, 30)
    order = np.random.default_rng(0).permutation(12)
    links = np.ix_(order, order)
    restated = replace(
        problem,
        requests=problem.requests[order],
        capacity_hz=problem.capacity_hz[order] / 1e9,
        cycles_per_request=problem.cycles_per_request / 1e9,
        energy_factor=problem.energy_factor * 1e27 * 100,
        bandwidth_bps=problem.bandwidth_bps[links] / 8,
        request_bits=problem.request_bits / 8,
        link_cost=problem.link_cost[links] * 100,
        v=problem.v * 1e6,
        backlog=problem.backlog * 1e4,
    )
    assert logits(restated) == pytest.approx(logits(problem)[order], abs=1e-3)


def test_the_model_decides_the_roles_and_a_correction_relieves_a_site_that_it_leaves_saturated(tmp_path):
    save_model(all_sinks_model(), path := tmp_path / "sinks.safetensors")
    assert solve(FLEET, "il", options={"model": path, "corrections": 0}).flows[0, 0] == 190
    assert solve(FLEET, "il", options={"model": str(path)}).objective == pytest.approx(solve(FLEET).objective, rel=0.01)


def test_a_model_with_a_head_for_each_site_refuses_another_fleet(tmp_path):
    save_model(all_sinks_model(sites=5), path := tmp_path / "five.safetensors")
    with pytest.raises(UserError, match=r"each of 5 sites, and the fleet has 3.*--head shared"):
        solve(FLEET, "il", options={"model": path})


def test_a_version_1_model_still_gives_the_logits_that_it_gave():
    assert logits(FLEET, FROZEN) == pytest.approx(np.loadtxt(SAMPLES / "model-v1-logits.txt"), abs=1e-4)


def test_a_model_that_is_replaced_is_read_again(tmp_path):
    path = tmp_path / "roles.safetensors"
    for sites in (None, 4):
        save_model(all_sinks_model(sites), path)
        assert load_model(path).shape.sites == sites
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "damaged, or is not a model"),
        (lambda: b"cos\nsystem\n(S'true'\ntR.", "damaged, or is not a model"),
        (lambda: FROZEN.read_bytes()[:-9], "damaged, or is not a model"),
        (lambda: FROZEN.read_bytes()[:-4] + b"\1\2\3\4", "weights do not match"),
        (lambda: rewritten(layers=2), "weights do not match"),
        (lambda: rewritten(layers=10**9), "damaged, or is not a model"),
        (lambda: rewritten(version=2, layers="new"), "version = 2.*Upgrade edgesteer"),
        (lambda: safetensors.numpy.save({"weight": np.ones(3)}), "not an edgesteer model"),
    ],
)
def test_a_bad_model_file_is_refused_with_the_cause(tmp_path, content, message):
    (path := tmp_path / "bad.safetensors").write_bytes(content())
    with pytest.raises(UserError, match=rf"bad\.safetensors: .*{message}"):
        solve(FLEET, "il", options={"model": path})


@pytest.mark.parametrize(("name", "message"), [("missing", "No such file"), (".", "a model is one file")])
def test_a_path_that_is_no_file_is_refused(tmp_path, name, message):
    with pytest.raises(UserError, match=message):
        load_model(tmp_path / name)
