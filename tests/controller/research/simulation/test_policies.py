from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_common.errors import UserError
from edgesteer_controller.problem.data import Problem
from edgesteer_controller.problem.feasibility import check_plan
from edgesteer_controller.research.simulation.generators import generate
from edgesteer_controller.research.simulation.genetic import GeneticOptions, evolve
from edgesteer_controller.research.simulation.runner import prepare, run_policy, simulate
from edgesteer_controller.research.simulation.shares import plan_by_shares
from edgesteer_controller.solvers.interface import solve

QUICK = ["exact", "hh", "il", "myopic", "kg:k=2", "ns", "lbs", "sh:generations=20", "drl:steps=512"]
TABLE = generate(slots=40)


def plans(scenario, policy, seed=0):
    flows = []
    run_policy(scenario, prepare(scenario, policy, seed), lambda _, plan: flows.append(plan.flows))
    return np.array(flows)


@pytest.mark.parametrize("policy", QUICK)
def test_a_policy_repeats_itself_by_seed_and_cannot_see_later_slots(policy):
    scenario = TABLE.first(5)
    other_end = replace(scenario, requests=np.vstack([scenario.requests[:3], 9 * scenario.requests[3:, ::-1]]))
    assert np.array_equal(plans(scenario, policy, seed=4)[:3], plans(other_end, policy, seed=4)[:3])


@pytest.mark.parametrize("policy", QUICK)
def test_a_policy_copes_with_empty_slots_missing_servers_and_narrow_or_barred_links(policy):
    fleet = Problem("queue", [0, 0, 0], [0, 30, 20], [[0, 5, 9], [9, 0, 0], [9, 2, 0]], np.ones((3, 3)), 1, 1)
    requests, capacity_hz = np.array([[0, 0, 0], [13, 28, 1], [2, 3, 40]]), np.tile(fleet.capacity_hz, (3, 1))
    for budget in (None, 0.0):
        flows = plans(replace(TABLE, fleet=fleet, requests=requests, capacity_hz=capacity_hz, budget=budget), policy)
        assert np.array_equal(flows.sum(axis=2), requests)
        assert not flows[:, :, 0].any()
        assert not flows[:, 1, 2].any()


def test_a_number_for_v_is_the_papers_algorithm():
    scenario, backlog = replace(TABLE, v=1e8), 0.0
    run = simulate(scenario)
    for slot, problem in enumerate(scenario.problems()):
        best = solve(problem.repriced(1e8, backlog))
        backlog = max(backlog + best.cost - 20, 0)
        assert (run.delay_s[slot], run.backlog[slot]) == pytest.approx((best.delay_s, backlog))


def test_myopic_is_never_ahead_of_its_budget_and_uses_it():
    spent = simulate(TABLE, "myopic").cost.cumsum()
    assert (spent <= 20 * np.arange(1, 41) + 1e-6).all()
    assert spent[-1] > 0.98 * 20 * 40


def test_kg_schedules_for_the_least_delay_in_every_kth_slot_only():
    run = simulate(TABLE.first(7), "kg:k=3")
    assert list(np.flatnonzero(run.forwarded)) == [0, 3, 6]
    assert run.delay_s[3] == pytest.approx(solve(TABLE.problem(3)).delay_s)


def test_ns_forwards_nothing():
    assert not simulate(TABLE, "ns").forwarded.any()


def test_lbs_splits_every_sites_requests_by_capacity():
    shares = TABLE.capacity_hz / TABLE.capacity_hz.sum(axis=1, keepdims=True)
    assert np.abs(plans(TABLE, "lbs") - TABLE.requests[:, :, None] * shares[:, None, :]).max() < 1


def test_sh_comes_near_the_optimum_given_generations():
    problem = generate(sites=10, slots=1).problem(0).repriced(1e8, 50)
    best = solve(problem).objective
    assert evolve(problem, GeneticOptions(generations=1), 0).objective > 1.05 * best
    assert evolve(problem, GeneticOptions(), 0).objective < 1.02 * best


def test_drl_learns_to_forward_to_the_right_sites():
    scenario = TABLE.first(16)
    learned, unscheduled = simulate(scenario, "drl:steps=2048"), simulate(scenario, "ns")
    assert learned.delay_s[-1] < 0.85 * unscheduled.delay_s[-1]
    assert learned.cost[-8:].mean() < 1.3 * scenario.budget


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ("miopic", 'mean "myopic"'),
        ("kg:k=0", "k = '0'"),
        ("kg:3", "kg:k=10"),
        ("ns:k=1", "no options"),
        ("hh:x=1", "x"),
    ],
)
def test_a_bad_policy_is_refused_with_the_fix(policy, words):
    with pytest.raises(UserError, match=words):
        prepare(TABLE, policy)


@given(st.integers(0, 10**6), st.sampled_from([3, 10**3, 10**11]))
def test_any_shares_give_a_feasible_plan(seed, scale):
    random = np.random.default_rng(seed)
    bandwidth_bps = random.integers(0, scale, (4, 4)) * (random.random((4, 4)) < 0.7)
    bandwidth_bps[0, 1] = scale
    problem = Problem("queue", random.integers(0, scale, 4), [0, 1, 2, 3], bandwidth_bps, random.random((4, 4)), 1, 1)
    check_plan(problem, plan_by_shares(problem, random.random((4, 4)) * (random.random((4, 4)) < 0.5)).flows)
