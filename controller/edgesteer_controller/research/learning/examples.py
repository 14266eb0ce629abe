"""The paper's step 1, an expert's state-action pairs, and how a model does on those that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgesteer_controller.problem.data import Problem
from edgesteer_controller.problem.model import evaluate
from edgesteer_controller.solvers.hh.harmony import HarmonySearch
from edgesteer_controller.solvers.hh.imbalance import imbalance_of
from edgesteer_controller.solvers.hh.roles import Roles, roles_of
from edgesteer_controller.solvers.hh.terms import terms_of
from edgesteer_controller.solvers.il.graph import Graph, graph_of
from edgesteer_controller.solvers.il.network import RoleModel
from edgesteer_controller.solvers.il.solver import ImitationOptions, imitate
from edgesteer_controller.solvers.interface import solve

_EXPERT_DEADLINE_S = 10.0


class Example(NamedTuple):
    """A slot, with the roles and the objective of the expert's plan."""

    problem: Problem
    graph: Graph
    roles: Roles
    objective: float


@dataclass(frozen=True)
class Assessment:
    """`accuracy` is the share of sites given the expert's role. A gap of 0.01 is 1% above the expert's objective."""

    source: str
    slots: int
    accuracy: float
    mean_gap: float
    worst_gap: float


def label(problem: Problem, expert: str, seed: int) -> Example:
    solution = solve(problem, expert, seed=seed, deadline_s=_EXPERT_DEADLINE_S)
    terms = terms_of(problem)
    return Example(problem, graph_of(terms, imbalance_of(terms)), roles_of(solution.flows), solution.objective)


def assess(model: RoleModel, source: str, examples: Sequence[Example], seed: int) -> Assessment:
    hits = np.concatenate([model.logits(example.graph).argmax(axis=1) == example.roles for example in examples])
    gaps = [_gap(model, example, seed) for example in examples]
    return Assessment(source, len(examples), float(hits.mean()), float(np.mean(gaps)), max(gaps))


def _gap(model: RoleModel, example: Example, seed: int) -> float:
    """Where the expert's objective is 0, anything more counts as 100% above it."""
    options = ImitationOptions()
    flows = imitate(model, HarmonySearch(example.problem, options, seed, None), options.corrections)
    objective = evaluate(example.problem, flows).objective
    return objective / example.objective - 1 if example.objective else float(objective > 0)
