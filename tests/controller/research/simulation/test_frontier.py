import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from edgesteer_controller.problem.data import Problem
from edgesteer_controller.problem.model import evaluate
from edgesteer_controller.research.simulation.frontier import hindsight, least_budget, within
from edgesteer_controller.research.simulation.scenario import Scenario

REQUESTS = np.array([[6, 0, 1], [1, 5, 0], [0, 0, 0], [4, 1, 2]])
FLEET = Problem("shared", REQUESTS[0], [2, 3, 9], np.full((3, 3), 50), [[0, 1, 2], [1.5, 0, 1], [3, 1, 0]], 1, 1)
SCENARIO = Scenario("tiny", ("a", "b", "c"), FLEET, REQUESTS, np.tile(FLEET.capacity_hz, (4, 1)), 2.0)


def every_score(problem):
    rows = [[(a, b, n - a - b) for a in range(n + 1) for b in range(n + 1 - a)] for n in problem.requests]
    return [evaluate(problem, flows) for flows in itertools.product(*rows)]


def best_mix_of_every_plan(scenario, slots):
    scores = [(slot, score) for slot in slots for score in every_score(scenario.problem(slot))]
    return linprog(
        [score.delay_s for _, score in scores],
        A_ub=[[score.cost for _, score in scores]],
        b_ub=[scenario.budget * len(slots)],
        A_eq=[[slot == wanted for slot, _ in scores] for wanted in slots],
        b_eq=[1] * len(slots),
    ).fun


@pytest.mark.parametrize("model", ["shared", "printed"])
@pytest.mark.parametrize(("budget", "period_slots"), [(0, None), (1.3, None), (4, 3), (100, None)])
def test_hindsight_equals_a_linear_programme_over_every_plan(model, budget, period_slots):
    scenario = replace(SCENARIO, fleet=replace(FLEET, model=model), budget=budget, period_slots=period_slots)
    expected = sum(best_mix_of_every_plan(scenario, period) for period in scenario.periods()) / 4
    assert hindsight(scenario).delay_s == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("model", ["shared", "printed"])
@pytest.mark.parametrize("limit", [0, 1, 4, 6.5, 100])
def test_a_plan_within_a_limit_keeps_it_and_is_near_the_best_that_does(model, limit):
    problem = replace(FLEET, model=model)
    plan = within(problem, limit)
    assert plan.cost <= limit
    assert plan.delay_s <= 1.1 * min(score.delay_s for score in every_score(problem) if score.cost <= limit)


def test_the_least_budget_is_the_dearest_periods_forced_forwarding():
    scenario = replace(SCENARIO, capacity_hz=np.tile([0.0, 3, 9], (4, 1)))
    assert least_budget(SCENARIO) == 0
    assert least_budget(scenario) == 11 / 4
    assert least_budget(replace(scenario, period_slots=3)) == 4
