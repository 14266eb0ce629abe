import math

import numpy as np
import pytest

from tests.support.scripted_plant import BUDGET, SHAPES, run_plant, windows

PLANTS = {
    "steady": {},
    "tiny prices": {"worth": lambda _: 1e-7},
    "huge prices": {"worth": lambda _: 1e5},
    "spend ten times the estimate": {"factor": lambda _: 10},
    "a factor that drifts from 10 to 0.3": {"factor": lambda time: 10 * 0.03 ** (time / 4)},
    "demand triples for good": {"demand": lambda time: 3 if time < 2.4 else 9},
    "demand drops for good": {"demand": lambda time: 9 if time < 2.4 else 2},
    "forwarding gains 30 times the worth": {"worth": lambda time: 1 if time < 2.4 else 30},
    "forwarding loses most of its worth": {"worth": lambda time: 1 if time < 2.4 else 1 / 30},
    "waves": {"demand": lambda time: 4 + 3 * math.sin(44 * time)},
}
SEEDS = range(3)
BAND = (0.8, 1.05)
# A thirtyfold step in the right price takes a pacer with two probes some slots to follow.
WIDE_BAND, STEPS_IN_WORTH = (0.7, 1.1), ("forwarding gains 30 times the worth", "forwarding loses most of its worth")


def assert_held(shares, band=BAND):
    assert band[0] <= shares.min() and shares.max() <= band[1]


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize(("period", "probes", "late"), [(30, 30, 1), (60, 2, 2)])
def test_every_span_of_one_period_spends_the_budget(plant, period, probes, late):
    for index, shape in enumerate(SHAPES):
        seed = len(SHAPES) * list(PLANTS).index(plant) + index  # other noise for every case
        spends, _ = run_plant(period, periods=3.8, probes=probes, late=late, shape=shape, seed=seed, **PLANTS[plant])
        assert_held(windows(spends, period), WIDE_BAND if plant in STEPS_IN_WORTH and probes == 2 else BAND)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("probes", [2, 30])
def test_a_period_of_ten_slots_holds(probes, seed):
    spends, _ = run_plant(10, periods=20, probes=probes, factor=lambda _: 2, noise=0.05, seed=seed)
    assert_held(windows(spends, 10))


def test_spend_that_is_not_yet_measured_counts_against_the_period():
    """Counted, the worst span is about 1% over the budget; left out, about 2%."""
    plant = {"late": 2, "noise": 0.02, "worth": lambda time: 1 if time < 2.4 else 30}
    worst = [windows(run_plant(15, periods=4, seed=seed, **plant)[0], 15).max() for seed in SEEDS]
    assert np.mean(worst) < 1.014


def test_a_month_of_seconds_keeps_its_pace_from_the_first_minute():
    spends, _ = run_plant(2_600_000, periods=400 / 2_600_000, probes=3, factor=lambda _: 3)
    assert spends[60:].mean() == pytest.approx(0.96 * BUDGET, rel=0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_price_has_no_saw_tooth_at_the_ends_of_periods(seed):
    """A pacer that must finish each period jumps up in some and down in others, which a mean over periods can hide."""

    def swing_at_the_end(rolling):
        by_phase = np.log(run_plant(20, periods=21, late=2, seed=seed, rolling=rolling)[1][20:] + 0.1).reshape(20, 20)
        return by_phase.std(axis=0)[-5:].mean() / by_phase.std(axis=0)[3:10].mean()

    assert swing_at_the_end(rolling=True) < 1.3 < swing_at_the_end(rolling=False)


@pytest.mark.parametrize("seed", SEEDS)
def test_load_that_starts_after_an_idle_time_is_not_starved_later(seed):
    spends, _ = run_plant(60, periods=5, demand=lambda time: 0 if time < 1.5 else 6, seed=seed)
    assert windows(spends, 60).max() <= 1.06
    assert np.convolve(spends[90:], np.ones(5) / 5, "valid").min() > 0.4 * BUDGET


def test_a_plant_that_works_one_shift_a_period_may_spend_the_budget_in_that_shift():
    """An even pace would spend a third of it."""
    runs = [run_plant(120, periods=6, demand=lambda time: 8 if time % 1 < 1 / 3 else 0, seed=seed) for seed in SEEDS]
    shares = np.array([windows(spends, 120, skip_periods=3) for spends, _ in runs])
    assert_held(shares)


def test_busy_slots_get_more_of_a_long_periods_budget_than_calm_ones():
    spends, _ = run_plant(400, periods=2, demand=lambda time: 7 if round(time * 400) % 20 < 10 else 1)
    busy, calm = spends[400:].reshape(20, 2, 10).mean(axis=(0, 2))
    assert busy > 3 * calm


def test_a_rise_that_lasts_longer_than_any_burst_before_it_leaves_later_slots_a_share():
    spends, _ = run_plant(600, periods=2, probes=6, demand=lambda time: 0.02 if time < 1 else 6)
    assert spends[600:1050].reshape(5, 90).mean(axis=1).min() > 0.35 * BUDGET


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("late", [1, 2])
def test_each_fixed_period_spends_its_budget_though_spend_is_known_late(plant, late):
    spends, _ = run_plant(40, periods=4, probes=8, late=late, rolling=False, **PLANTS[plant])
    assert_held(spends.reshape(4, 40).mean(axis=1)[1:] / BUDGET)
