import numpy as np
import pytest

from edgesteer_controller.budget.history import MAX_SPANS, History


def history_of(costs, period):
    history = History()
    for cost in costs:
        history = history.extended(float(cost), 1.0, period)
    return history


@pytest.mark.parametrize("period", [30, 1000, 2_600_000])
def test_no_spend_is_dropped_and_that_of_a_period_is_never_understated(period):
    costs = np.random.default_rng(0).pareto(1.5, 3000)
    history, ages = history_of(costs, period), np.arange(1.0, min(period, 3000))
    assert len(history.slots) <= MAX_SPANS and sum(history.costs) == pytest.approx(costs.sum())
    true = np.cumsum(costs[::-1])[: len(ages)]
    assert (history.spent_at_most(ages, 0.02 * period) >= true - 1e-6).all()


def test_a_period_is_known_to_within_a_fiftieth():
    ages, _ = history_of(np.ones(5000), 1000).edges()
    assert np.diff(ages)[ages[:-1] < 1000].max() <= 20


def test_what_another_history_adds_is_placed_when_that_one_spent_it():
    old, fresh = History((10.0, 90.0), (0.0, 50.0)), History((2.0, 3.0), (7.0, 1.0))
    assert old.plus(fresh, 20, 100).spent_in(np.array([2, 4.99, 5.01, 100])) == pytest.approx([7, 8, 20, 70], abs=0.01)
