"""The guard's kernel, against a plain solution of the same Markov chain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_controller.live.planning.guard import settle

FAR = 1e9  # the capacity of a peer at which nothing ever waits


def chain(own_rps, inbound_rps, capacity_rps, workers, guard):
    """The mean number in flight, and the overflow."""
    states = np.arange(1500)
    births = inbound_rps + own_rps * (states[:-1] < guard)
    weights = np.cumprod([1, *(births / (np.minimum(states[1:], workers) * capacity_rps / workers))])
    chances = weights / weights.sum()
    return chances @ states, own_rps * chances[guard:].sum()


@given(st.integers(1, 12), st.floats(0.1, 2.5), st.floats(0, 0.8), st.floats(0.005, 0.3))
def test_the_guard_is_the_best_one_and_its_overflow_is_predicted(workers, load, inbound_load, away_s):
    """Site 0 is under test, site 1 is its peer, and site 2, which has no service, sends it guests."""
    own_rps, inbound_rps = 100 * load, 100 * inbound_load
    guards, overflow_rps, in_flight = settle(
        np.array([own_rps, 0, inbound_rps]),
        np.array([100, FAR, 0]),
        np.array([workers, 1, 0]),
        np.array([[1], [0], [0]]),
        np.array([[1.0], [0], [1]]),
        np.array([[away_s], [0], [0]]),
        np.array([0, 0, inbound_rps]),
    )
    results = [chain(own_rps, inbound_rps, 100, workers, guard) for guard in range(1, 60)]
    costs = [mean + away_s * overflow for mean, overflow in results]
    assert costs[guards[0] - 1] == pytest.approx(min(costs), rel=1e-5)
    assert (in_flight[0], overflow_rps[0]) == pytest.approx(results[guards[0] - 1], rel=1e-3, abs=1e-6)
