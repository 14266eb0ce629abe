import math
from fractions import Fraction

import numpy as np
import pytest

from edgesteer_controller.api import InfeasiblePlan, UserError, check_plan, evaluate
from edgesteer_controller.problem.model import KNEE, erlang_c, queue_length
from tests.support.slots import two_sites

FLOWS = [[20, 10], [0, 10]]
RTT_S = [[0, 0.1], [0.2, 0]]


@pytest.mark.parametrize(
    ("model", "total_delay_s"),
    [
        ("shared", 2 * 20**2 / 100 + 10**2 * 5 / 1000 + 10 * 0.1),
        ("printed", 2 * 20 / 100 + 10 * 5 / 1000 + 10 * 0.1),
        ("queue", 2 * 20 / (100 - 20) + 10 * 5 / 1000 + 10 * 0.1),
    ],
)
def test_each_model_follows_its_formula(model, total_delay_s):
    score = evaluate(two_sites(model=model, rtt_s=RTT_S, v=7, backlog=3), FLOWS)
    assert score == pytest.approx((total_delay_s / 40, 20, 7 * total_delay_s / 40 + 3 * 20))


def test_only_servers_with_a_load_use_energy():
    assert evaluate(two_sites(energy_factor=0.01), [[30, 0], [10, 0]]).cost == pytest.approx(10 * 3 + 100 / 40)


def test_a_slot_with_no_requests_costs_nothing():
    assert evaluate(two_sites(requests=[0, 0], energy_factor=1, backlog=1), [[0, 0], [0, 0]]) == (0, 0, 0)


def test_a_queue_depends_on_the_rate_and_the_workers():
    problem = two_sites(model="queue", requests=[500, 0], workers=[2, 1], slot_s=10)
    service_s, utilisation = 2 / 100, 0.5
    assert evaluate(problem, [[500, 0], [0, 0]]).delay_s == pytest.approx(service_s / (1 - utilisation**2))


def test_flows_of_the_wrong_shape_are_refused():
    with pytest.raises(UserError, match="2 rows of 2"):
        evaluate(two_sites(), [[40]])


@pytest.mark.parametrize("workers", [1, 2, 7, 64, 600])
@pytest.mark.parametrize("utilisation", [Fraction(1, 10), Fraction(3, 4), Fraction(49, 50)])
def test_erlang_c_matches_exact_fractions(workers, utilisation):
    terms = [(workers * utilisation) ** k / math.factorial(k) for k in range(workers + 1)]
    waiting = terms[-1] / (1 - utilisation)
    expected = float(waiting / (sum(terms[:-1]) + waiting))
    assert erlang_c(workers, float(utilisation)) == pytest.approx(expected, rel=1e-11, abs=1e-20)


@pytest.mark.parametrize("workers", [1, 4, 3000])
def test_a_queue_stays_convex_smooth_and_finite_past_saturation(workers):
    lengths = [queue_length(workers, utilisation) for utilisation in np.linspace(0, 1.5, 301)]
    assert np.diff(lengths, 2).min() > -1e-15
    below, at, above = (queue_length(workers, KNEE + offset) for offset in (-1e-7, 0, 1e-7))
    assert above - at == pytest.approx(at - below, rel=1e-3)
    assert math.isfinite(queue_length(workers, 1e100))


@pytest.mark.parametrize(
    ("change", "flows", "fault"),
    [
        ({}, [[-1, 31], [0, 10]], "negative"),
        ({}, [[20, 9], [0, 10]], "from site 0 do not add up"),
        ({}, [[20, 10], [1, 10]], "from site 1 do not add up"),
        ({}, [[20.0, 10.0], [0.0, 10.0]], "whole numbers"),
        ({}, [[30, 10]], "2 rows"),
        ({"capacity_hz": [100, 0]}, FLOWS, "site 1, which has no capacity"),
        ({"bandwidth_bps": [[0, 0], [1, 0]]}, FLOWS, "barred"),
        ({"model": "queue", "bandwidth_bps": [[0, 49], [1, 0]]}, FLOWS, "bandwidth"),
    ],
)
def test_the_feasibility_check_names_the_broken_rule(change, flows, fault):
    with pytest.raises(InfeasiblePlan, match=fault):
        check_plan(two_sites(**change), flows)
    check_plan(two_sites(model="queue", bandwidth_bps=[[0, 50], [1, 0]]), FLOWS)
