import itertools
from dataclasses import replace

import numpy as np
import pytest

from edgesteer_controller.problem.data import Infeasible, Problem
from edgesteer_controller.problem.model import evaluate
from edgesteer_controller.research.learning.fleets import GENERATORS
from edgesteer_controller.research.simulation.generators import generate
from edgesteer_controller.solvers.hh.draft import empty_draft
from edgesteer_controller.solvers.hh.harmony import HarmonySearch
from edgesteer_controller.solvers.hh.imbalance import imbalance_of
from edgesteer_controller.solvers.hh.improvise import penalised, repair
from edgesteer_controller.solvers.hh.options import HarmonyOptions
from edgesteer_controller.solvers.hh.roles import ISOLATED, SINK, SOURCE, repair_roles, roles_of
from edgesteer_controller.solvers.hh.swarm import guided_move, printed_move
from edgesteer_controller.solvers.hh.terms import terms_of
from edgesteer_controller.solvers.interface import solve

FLEET = Problem("shared", [10, 6, 2, 0], [1, 0, 2, 3], np.full((4, 4), 9), np.tile([1, 1, 1, 5], (4, 1)), 1, 1, 0, 1, 1)
ROLES = np.array([SOURCE, SOURCE, SINK, SINK], np.int8)


def best_with_three_roles(problem):
    objectives = []
    for is_source in map(np.array, itertools.product([True, False], repeat=problem.sites)):
        allowed = replace(problem, bandwidth_bps=problem.bandwidth_bps * (is_source[:, None] & ~is_source))
        try:
            objectives.append(solve(allowed).objective)
        except Infeasible:
            continue
    return min(objectives)


@pytest.mark.parametrize("generator", ["paper", "batch", "live"])
def test_the_swarm_finds_the_best_plan_that_three_roles_allow(generator):
    random = np.random.default_rng(3)
    for problem in (GENERATORS[generator](random, 4) for _ in range(12)):
        assert solve(problem, "hh").objective == pytest.approx(best_with_three_roles(problem), rel=0.005)


def test_harmony_search_alone_takes_a_random_memory_near_the_optimum():
    problem = generate(sites=10, slots=1).problem(0)
    best = solve(problem, "hh")

    def objective(improvisations):
        options = HarmonyOptions(seeding="random", memory_size=10, improvisations=improvisations, polish_rounds=0)
        return HarmonySearch(problem, options, 0, None).best_flows(best.roles).objective

    assert objective(0) > 1.1 * best.objective
    assert objective(3000) < 1.02 * best.objective


def test_the_papers_printed_algorithm_runs_and_loses_to_the_defaults():
    problem = generate(sites=15, slots=1).problem(0)
    printed = solve(problem, "hh", options={"position_rule": "printed", "seeding": "random", "polish_rounds": 0})
    assert solve(problem, "hh").objective < printed.objective < evaluate(problem, np.diag(problem.requests)).objective


def test_at_rest_the_printed_rule_changes_half_of_all_roles_and_the_guided_rule_next_to_none():
    roles, rest, random = np.zeros(2000, np.int8), np.zeros(2000), np.random.default_rng(0)
    assert np.bincount(printed_move(roles, rest, random)) / 2000 == pytest.approx([0.5, 0.25, 0.25], abs=0.04)
    assert np.count_nonzero(guided_move(roles, rest, rest > 0, random)) < 10


def test_the_guided_rule_steps_the_way_of_the_velocity():
    roles, velocity = np.full(2000, SINK, np.int8), np.repeat([-9.0, 9.0], 1000)
    moved = guided_move(roles, velocity, velocity == 0, np.random.default_rng(0))
    assert np.mean(moved == np.repeat([SOURCE, ISOLATED], 1000)) > 0.99


def test_every_role_assignment_is_repaired_to_the_corollary_and_sound_ones_are_left_alone():
    for roles in map(np.array, itertools.product(range(3), repeat=4)):
        repaired = repair_roles(terms_of(FLEET), roles)
        assert repaired[1] == SOURCE
        assert SINK in repaired
        if roles[1] == SOURCE and SINK in roles:
            assert repaired.tolist() == roles.tolist()


def test_a_site_that_sends_and_takes_has_the_role_of_its_balance():
    assert roles_of(np.array([[1, 5, 0], [0, 1, 2], [0, 0, 1]])).tolist() == [SOURCE, SINK, SINK]


def test_the_penalty_counts_requests_sent_too_many_and_those_stranded_without_a_server():
    terms = terms_of(FLEET)
    draft = empty_draft(terms, ROLES)
    draft.flows[:] = [[7, 5], [1, 2]]
    free, charged = (penalised(terms.problem, terms.weight, draft, penalty) for penalty in (0.0, 100.0))
    assert charged - free == pytest.approx(100 * (2 + 3))
    draft.flows[:] = [[3, 5], [4, 2]]
    plan = [[2, 0, 3, 5], [0, 0, 4, 2], [0, 0, 2, 0], [0, 0, 0, 0]]
    assert penalised(terms.problem, terms.weight, draft, 100.0) == pytest.approx(evaluate(FLEET, plan).objective)


def test_repair_takes_back_from_the_dearest_link_and_adds_to_the_cheapest():
    draft = empty_draft(terms_of(FLEET), ROLES)
    draft.flows[:] = [[7, 5], [1, 2]]
    repair(draft.links, draft.flows, np.array([0, 6]), np.array([10, 6]))
    assert draft.flows.tolist() == [[7, 3], [4, 2]]


@pytest.mark.parametrize(("model", "even"), [("shared", [3, 0, 6, 9]), ("printed", [0, 0, 0, 18])])
def test_the_even_load_is_the_best_with_free_links(model, even):
    assert imbalance_of(terms_of(replace(FLEET, model=model))).even.tolist() == even
