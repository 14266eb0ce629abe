import numpy as np
import pytest

from edgesteer_controller.live.estimation.forecast import Forecast


def forecasts(counts):
    forecast = Forecast()
    return np.array([forecast.observe(int(count), 1.0, 1.0) or forecast.rps for count in counts])


@pytest.mark.parametrize(("before", "after"), [(50, 200), (200, 50), (0, 40), (1000, 1400), (100, 0)])
def test_a_shift_in_mid_slot_is_followed_within_two_slots(before, after):
    rng = np.random.default_rng(1)
    epochs = [forecasts(rng.poisson([before] * 20 + [(before + after) / 2] + [after] * 2))[-1] for _ in range(30)]
    assert np.mean(np.abs(np.array(epochs) - after)) < 0.15 * abs(after - before)


@pytest.mark.parametrize("rate", [2, 100, 10_000])
def test_noise_is_not_chased_even_when_it_is_greater_than_poissons(rate):
    rng = np.random.default_rng(2)
    counts = rng.poisson(rate * rng.normal(1, 0.1, 600))
    assert np.std(np.diff(forecasts(counts)[50:])) < 0.35 * np.std(np.diff(counts))


def test_frequent_shifts_do_not_pass_for_noise():
    counts = np.random.default_rng(3).poisson(([50] * 5 + [240] * 5) * 20)
    assert forecasts(counts)[106::10] == pytest.approx(240, rel=0.2)
