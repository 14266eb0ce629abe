"""The best guard, against a plain solution of the same Markov chain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_controller.live.planning.guard import best_guard


def chain(own_rps, inbound_rps, capacity_rps, workers, guard):
    """The mean number in flight, and the overflow."""
    states = np.arange(1500)
    births = inbound_rps + own_rps * (states[:-1] < guard)
    weights = np.cumprod([1, *(births / (np.minimum(states[1:], workers) * capacity_rps / workers))])
    chances = weights / weights.sum()
    return chances @ states, own_rps * chances[guard:].sum()


@given(st.integers(1, 12), st.floats(0.1, 2.5), st.floats(0, 0.8), st.floats(0.005, 0.3))
def test_the_guard_is_the_best_one_and_its_overflow_is_predicted(workers, load, inbound_load, away_s):
    own_rps, inbound_rps = 100 * load, 100 * inbound_load
    guard, cost, away = best_guard(own_rps, inbound_rps, 100.0, workers, away_s, 1000, np.zeros((2, workers + 2)))
    results = [chain(own_rps, inbound_rps, 100, workers, each) for each in range(1, 60)]
    costs = [mean + away_s * overflow for mean, overflow in results]
    assert (costs[guard - 1], cost) == pytest.approx((min(costs), min(costs)), rel=1e-5)
    assert own_rps * away == pytest.approx(results[guard - 1][1], rel=1e-3, abs=1e-6)


def test_at_a_high_price_the_guard_stops_at_the_queue_limit_and_no_sooner():
    guards = [best_guard(0.6, 0.0, 1.0, 1, 1e4, limit, np.zeros((2, 3)))[0] for limit in (4, 61)]
    assert guards == [4, 61]
