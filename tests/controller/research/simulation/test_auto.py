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


@pytest.mark.parametrize("period", ["fixed", "rolling"])
def test_auto_keeps_enough_for_forwarding_that_cannot_be_avoided(period):
    """The budget is tight, and a period's last slots may bring more than the usual to the site with no server."""
    for seed in range(6):
        scenario = without_energy("paper", 60, seed=seed)
        scenario = replace(scenario, capacity_hz=scenario.capacity_hz * [0, 1, 1, 1, 1], period_slots=20, period=period)
        budget = 1.15 * least_budget(scenario)
        assert scenario.worst_cost(simulate(replace(scenario, budget=budget)).cost) <= 1.0001 * budget


@pytest.mark.parametrize(("policy", "length"), [("exact", 7), ("exact", 300), ("bucket", 300), ("myopic", 40)])
def test_no_span_of_a_rolling_period_is_over_its_budget(policy, length):
    """At 300 slots the history no longer knows each slot apart."""
    scenario = replace(without_energy("surges", 2 * length + 60), period_slots=length, period="rolling")
    spans = np.convolve(simulate(scenario, policy).cost, np.ones(length), "valid") / (length * scenario.budget)
    assert 0.9 < spans.max() <= 1 + 1e-9


@pytest.mark.parametrize("period", ["fixed", "rolling"])
def test_rare_bursts_get_the_spend_that_hindsight_gives_them(period):
    """One slot in fifty is a burst. An even pace would leave most of their delay."""
    calm = without_energy("paper", 300, match="high")
    bursts = np.where(np.random.default_rng(1).random((300, 1)) < 0.02, [25, 1, 1, 1, 1], 1)
    scenario = replace(calm, requests=calm.requests * bursts, budget=8.0, period_slots=150, period=period)
    best_s = hindsight(scenario).delay_s
    gap, myopic_gap = (simulate(scenario, policy).mean_delay_s / best_s - 1 for policy in ("exact", "myopic"))
    assert 0 <= gap < myopic_gap / 2


def test_the_token_bucket_spends_the_budget_in_any_units_but_less_well_than_the_pacer():
    for unit in (1e-9, 1e9):
        scenario = without_energy("paper", 100, cost_unit=unit)
        bucket = simulate(scenario, "bucket")
        assert 0.9 < bucket.mean_cost / scenario.budget <= 1 + 1e-9
        assert simulate(scenario).mean_delay_s < bucket.mean_delay_s < simulate(scenario, "ns").mean_delay_s
