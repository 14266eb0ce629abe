from dataclasses import replace

import numpy as np
import pytest

from edgesteer_controller.research.simulation.frontier import hindsight, least_budget
from edgesteer_controller.research.simulation.generators import generate
from edgesteer_controller.research.simulation.runner import simulate


def without_energy(generator, slots, cost_unit=1.0, **shape):
    scenario = generate(generator, slots=slots, **shape)
    fleet = replace(scenario.fleet, energy_factor=0, link_cost=scenario.fleet.link_cost * cost_unit)
    return replace(scenario, fleet=fleet, budget=scenario.budget * cost_unit)


def trending(scenario):
    growth = np.linspace(0.7, 1.3, scenario.slots)[:, None]
    return replace(scenario, requests=(scenario.requests * growth).astype(np.int64))


SCENARIOS = {
    "the paper's table": generate(slots=60),
    "daily waves": without_energy("daily", 720),
    "bursts": without_energy("bursts", 600),
    "tiny costs": without_energy("paper", 60, cost_unit=1e-9),
    "huge costs": without_energy("paper", 60, cost_unit=1e9),
    "the printed model": without_energy("paper", 100, model="printed"),
    "a trend": trending(without_energy("paper", 150)),
    "ten slots": without_energy("paper", 10),
    "a tight budget": replace(without_energy("paper", 60), budget=1.0),
    "a loose budget": replace(without_energy("paper", 60), budget=500.0),
    "periods, the last one short": replace(without_energy("paper", 60), period_slots=25),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_auto_holds_every_periods_budget_and_is_near_hindsight(name):
    scenario = SCENARIOS[name]
    run = simulate(scenario)
    assert max(run.cost[period].mean() for period in scenario.periods()) <= 1.01 * scenario.budget
    assert 1 - 1e-6 <= run.mean_delay_s / hindsight(scenario).delay_s <= 1.015


@pytest.mark.parametrize("policy", ["il", "sh:generations=10"])
def test_auto_holds_the_budget_of_a_solver_that_spends_otherwise_than_estimated(policy):
    scenario = replace(without_energy("bursts", 30, sites=8), period_slots=5)
    assert simulate(scenario, policy).cost.reshape(6, 5).mean(axis=1).max() <= 1.01 * scenario.budget


def test_auto_keeps_enough_for_forwarding_that_cannot_be_avoided():
    """The budget is tight, and a period's last slots may bring more than the usual to the site with no server."""
    for seed in range(6):
        scenario = without_energy("paper", 60, seed=seed)
        scenario = replace(scenario, capacity_hz=scenario.capacity_hz * [0, 1, 1, 1, 1], period_slots=20)
        budget = 1.15 * least_budget(scenario)
        assert simulate(replace(scenario, budget=budget)).cost.reshape(3, 20).mean(axis=1).max() <= 1.0001 * budget
