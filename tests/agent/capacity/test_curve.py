"""Learning a service's workers and throughput from the starts and ends of its requests."""

import random

import pytest

from edgesteer_agent.capacity.curve import ServiceCurve
from edgesteer_agent.readings import LOCAL, Timing
from edgesteer_loadtest.model.clock import SimulatedClock
from edgesteer_loadtest.model.services import StandInSpec, make_stand_in

WORKS = {
    "mild": lambda rng: rng.uniform(0.5, 1.5),
    "exponential": lambda rng: rng.expovariate(1),
    "heavy": lambda rng: rng.lognormvariate(-0.8, 1.265),
    "status calls": lambda rng: rng.uniform(3.3, 9.9) if rng.random() < 0.15 else 0.012,
}


class Watched:
    """A stand-in whose timings go to a curve twice a second."""

    def __init__(self, workers, guess=None, serving="pool", most=None, seed=1):
        self.curve, self.clock, self.rng = ServiceCurve(guess, most), SimulatedClock(), random.Random(seed)
        self.service, self.offset_s = make_stand_in(self.clock, StandInSpec(serving, workers, 1.0, 10**6)), 0.0
        self._timings = []

    def load(self, rate_rps, seconds, service_s=0.02, work="mild"):
        """Returns the capacity after each half second."""
        seen, at = [], self.clock.time()
        for _ in range(2 * seconds):
            until = self.clock.time() + 0.5
            while rate_rps and (at := at + self.rng.expovariate(rate_rps)) < until:
                self.clock.run(at)
                self.send(service_s * WORKS[work](self.rng))
            self.clock.run(at := until)
            timings, self._timings = self._timings, []
            self.curve.observe(timings, len(timings), 0, until)
            seen.append(self.curve.capacity())
        return seen

    def send(self, work_s):
        came_at, now = self.clock.time(), self.clock.time
        self.service.admit(work_s, lambda: self._timings.append(Timing(LOCAL, self.offset_s + now(), now() - came_at)))


@pytest.mark.parametrize("rate_rps", [5, 100, 190, 400])
def test_a_true_guess_stands_while_idle_busy_or_overloaded(rate_rps):
    watched = Watched(4, guess=4)
    assert watched.curve.capacity()[:2] == (4, None)
    assert watched.load(rate_rps, 12)[-1][:2] == (4, pytest.approx(200, rel=0.1))


@pytest.mark.parametrize("serving", ["pool", "shared-cpu"])
@pytest.mark.parametrize(("workers", "guess"), [(1, 8), (1, None), (2, 32), (8, 2), (8, None), (24, 3)])
def test_a_wrong_or_missing_guess_is_corrected_under_load(workers, guess, serving):
    service_s = workers / 100
    learned = Watched(workers, guess, serving).load(88, 25, service_s)[-1]
    assert learned[:2] == (pytest.approx(workers, rel=0.26), pytest.approx(100, rel=0.2))


def test_the_first_answers_of_many_slow_workers_do_not_pass_for_a_knee():
    assert min(each.workers for each in Watched(48, guess=48).load(15, 40, service_s=3.0)) > 40


@pytest.mark.parametrize("work", ["exponential", "heavy", "status calls"])
@pytest.mark.parametrize("seed", [1, 2])
def test_uneven_requests_do_not_pass_for_a_change_of_speed(work, seed):
    seen = Watched(4, guess=4, seed=seed).load(150, 30, work=work)[20:]
    assert min(each.rps for each in seen) > 130 and max(each.rps for each in seen) < 300


@pytest.mark.parametrize(("service_s", "rps"), [(0.06, 67), (0.005, 800)])
def test_a_change_of_speed_is_noticed_within_seconds(service_s, rps):
    watched = Watched(4, guess=4)
    watched.load(50, 12)
    assert watched.load(50, 4, service_s)[-1].rps == pytest.approx(rps, rel=0.25)


def test_a_clock_that_steps_back_spoils_nothing():
    watched = Watched(4, guess=4)
    watched.offset_s = 1e9
    watched.load(50, 10)
    watched.offset_s = 0
    assert watched.load(50, 2)[-1].rps == pytest.approx(200, rel=0.15)


def test_loading_a_model_at_the_first_request_is_no_service_time():
    watched = Watched(1, guess=1)
    watched.send(8.0)
    assert watched.load(2, 12)[-1].rps == pytest.approx(50, rel=0.2)


def test_quick_errors_never_look_like_capacity():
    watched = Watched(4, guess=4)
    watched.load(50, 4)
    for second in range(5, 12):
        watched.curve.observe([Timing(LOCAL, second + n / 100, 0.001, 500) for n in range(100)], 100, 100, second)
    assert watched.curve.capacity().rps == pytest.approx(200, rel=0.1)


def test_an_old_rate_is_withdrawn():
    watched = Watched(4, guess=4)
    watched.load(50, 4)
    assert [each.rps is None for each in watched.load(0, 12)[::22]] == [False, True]


def test_no_more_workers_are_learned_than_the_proxy_lets_in():
    assert Watched(8, most=3).load(300, 5)[-1][::3] == (3, False)
