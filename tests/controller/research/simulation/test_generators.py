import numpy as np
import pytest

from edgesteer_common.errors import UserError
from edgesteer_controller.research.simulation.generators import DAY_SLOTS, GENERATORS, generate


@pytest.mark.parametrize(
    ("match", "least_ghz"),
    [("low", [50, 40, 30, 20, 10]), ("medium", [50, 20, 30, 40, 10]), ("high", [10, 20, 30, 40, 50])],
)
def test_the_papers_ranges_repeat_every_five_sites(match, least_ghz):
    scenario = generate(sites=10, match=match)
    assert list(scenario.requests.min(axis=0)) == [10, 20, 30, 40, 50] * 2
    assert list(scenario.requests.max(axis=0)) == [20, 30, 40, 50, 60] * 2
    assert scenario.capacity_hz.min(axis=0) / 1e9 == pytest.approx(least_ghz * 2, abs=0.1)
    assert np.ptp(scenario.capacity_hz, axis=0) == pytest.approx(1e10, rel=0.02)
    assert scenario.budget == 40


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_seed_fixes_the_slots_however_many_follow(generator):
    short, long = generate(generator, slots=20, seed=1), generate(generator, slots=50, seed=1)
    assert np.array_equal(short.requests, long.requests[:20])
    assert not np.array_equal(short.requests, generate(generator, slots=20, seed=2).requests)


def test_daily_demand_repeats_each_day():
    demand = generate("daily").requests[:, 0]
    assert np.corrcoef(demand[DAY_SLOTS:], demand[:-DAY_SLOTS])[0, 1] > 0.8


def test_bursts_are_a_small_share_of_slots():
    assert 0.05 < (generate("bursts").requests > 60).mean() < 0.2


@pytest.mark.parametrize("size", [{"sites": 10**6}, {"slots": 10**9}, {"slots": 0}])
def test_a_size_past_the_limits_is_refused(size):
    with pytest.raises(UserError, match="sites times slots"):
        generate(**size)
