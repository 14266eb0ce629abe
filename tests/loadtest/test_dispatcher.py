"""The simulation against queueing theory, and what the dispatcher makes of what it sees."""

import math

import pytest

from edgesteer_loadtest.load.mix import RequestKind, RequestMix
from edgesteer_loadtest.model.clock import SimulatedClock
from edgesteer_loadtest.model.services import StandInSpec, make_stand_in
from edgesteer_loadtest.simulation import arrivals, dispatch
from edgesteer_loadtest.simulation.outlook import StayEstimator

EXPONENTIAL = RequestMix(variation=1)


def erlang_stay(workers, offered):
    """The mean stay in an M/M/c queue, in service times."""
    queued = offered**workers / math.factorial(workers) * workers / (workers - offered)
    waits = queued / (queued + sum(offered**count / math.factorial(count) for count in range(workers)))
    return 1 + waits / (workers - offered)


def finite_source_stay(users, think):
    """The mean stay of users who share one exponential server, in service times, by mean value analysis."""
    held = 0
    for count in range(1, users + 1):
        stay = 1 + held
        held = count * stay / (think + stay)
    return stay


@pytest.mark.parametrize(
    ("text", "mean_ms"),
    [
        pytest.param("variation = 1\nsites.a = { workers = 3, rate = 90 }", 20 * erlang_stay(3, 1.8), id="M/M/3"),
        pytest.param("sites.a = { workers = 1, rate = 30 }", 20 * (1 + 0.6 / (2 * 0.4)), id="M/D/1"),
        pytest.param(
            'serving = "shared-cpu"\nsites.a = { workers = 1, rate = 25 }', 20 / (1 - 0.5), id="processor sharing"
        ),
        pytest.param(
            "sites.a = { workers = 1, rate = 20, batch = 3 }", 20 * (1 + (0.4 + 3 - 1) / (2 * 0.6)), id="batches"
        ),
        pytest.param(
            'kinds = { a = { share = 3, service_time = "2ms" }, b = { share = 1, service_time = "34ms" } }\n'
            "sites.a = { workers = 1, rate = 50 }",
            10 + 0.05 * (0.75 * 2**2 + 0.25 * 34**2) / (2 * 0.5),
            id="Pollaczek-Khinchine",
        ),
        pytest.param(
            'variation = 1\nload.think_time = "200ms"\nsites.a = { workers = 1, users = 8 }',
            20 * finite_source_stay(8, 10),
            id="closed loop",
        ),
        pytest.param(
            'round_trip = "30ms"\nrequest_size = "20kB"\nsites.b.workers = 50\n'
            'sites.a = { workers = 0, rate = 25, uplink = "8Mbit/s" }',
            30 + 20 + 20 / (1 - 0.5),
            id="a shared uplink",
        ),
    ],
)
def test_with_one_place_to_go_the_mean_is_that_of_queueing_theory(plant_from, text, mean_ms):
    assert dispatch(plant_from(text), 1, 5, 600).total.mean_ms == pytest.approx(mean_ms, rel=0.05)


def test_with_free_links_it_comes_close_to_one_queue_for_all_workers(plant_from):
    """It cannot do better, since it must choose on arrival. Apart, the sites would take twice as long."""
    text = "variation = 1\nsites.a = {{ workers = {}, rate = 85 }}\nsites.b = {{ workers = {}, rate = 55 }}"
    split, joined = (dispatch(plant_from(text.format(*workers)), 1, 5, 30) for workers in ((2, 2), (4, 0)))
    assert 1 < split.total.mean_ms / joined.total.mean_ms < 1.15


@pytest.mark.parametrize(
    ("more", "forwarded"),
    [
        ('round_trip = "10ms"', 0.5),
        ('round_trip = "30ms"', 0),
        ('request_size = "30kB"\nbandwidth = "8Mbit/s"', 0),
        ('answer_size = "30kB"\nbandwidth = "8Mbit/s"', 0),
    ],
)
def test_the_second_of_a_pair_is_forwarded_only_if_that_beats_waiting_20_ms(plant_from, more, forwarded):
    plant = plant_from(f"{more}\nsites = {{ a = {{ workers = 1, rate = 0.01, batch = 2 }}, b = {{ workers = 1 }} }}")
    assert dispatch(plant, 1, 0, 2000).total.forwarded_share == forwarded


def test_it_counts_the_requests_that_are_on_their_way(plant_from):
    sites = "a = { workers = 0, rate = 0.01, batch = 2 }\nb.workers = 1\nc.workers = 1"
    total = dispatch(plant_from(f'round_trip = "100ms"\n[sites]\n{sites}'), 1, 0, 2000).total
    assert total.p99_ms == pytest.approx(120)


def test_it_fails_the_requests_that_a_client_would_give_up_on(plant_from):
    total = dispatch(plant_from('request.timeout = "1s"\nsites.a = { workers = 1, rate = 100 }'), 1, 0, 5).total
    assert total.errors > 0.7 * total.requests
    assert total.error_p99_ms == pytest.approx(1000)


def test_it_runs_on_the_arrivals_of_its_seed(plant_from):
    plant = plant_from("variation = 1\nsites.a = { workers = 50, rate = 50 }")
    works = [arrival.work for arrival in arrivals(plant, 7, 3) if arrival.at_s >= 1]
    total = dispatch(plant, 7, 1, 2).total
    assert (total.requests, total.mean_ms) == pytest.approx((len(works), 20 * sum(works) / len(works)))


def stay(mix, serving, workers, works, after_s=0.0):
    clock = SimulatedClock()
    stand_in = make_stand_in(clock, StandInSpec(serving, workers, 1.0, 1000))
    for work in works:
        stand_in.admit(work, tuple)
    clock.run(until=after_s)
    return StayEstimator(mix).stay_s(stand_in, [], 0)


@pytest.mark.parametrize("queued", [0, 3, 40])
def test_behind_four_exponential_workers_each_place_in_the_queue_costs_a_quarter(queued):
    expected = 1 + (queued + 1) / 4
    assert stay(EXPONENTIAL, "pool", 4, [9] * (4 + queued), after_s=0.5) == pytest.approx(expected, rel=0.05)


def test_one_exponential_request_on_a_shared_core_costs_half_a_service_time():
    assert stay(EXPONENTIAL, "shared-cpu", 1, [9]) == pytest.approx(1.5, rel=0.1)


def test_it_does_not_see_a_requests_work_but_learns_from_its_age():
    mix = RequestMix([RequestKind(0.5, 0.1), RequestKind(0.5, 1.9)])
    assert stay(mix, "pool", 1, [0.1]) == stay(mix, "pool", 1, [1.9]) == pytest.approx(2, rel=0.05)
    assert stay(mix, "pool", 1, [1.9], after_s=0.2) == pytest.approx(1 + 1.7)
