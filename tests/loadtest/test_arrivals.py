import statistics
from collections import Counter
from random import Random

import pytest

from edgesteer_loadtest.load.mix import RequestMix
from edgesteer_loadtest.simulation import arrivals


def works(distribution, variation):
    mix, random = RequestMix(distribution=distribution, variation=variation), Random(1)
    return [mix.draw(random)[1] for _ in range(20_000)]


@pytest.mark.parametrize("distribution", ["gamma", "lognormal", "pareto"])
def test_work_has_a_mean_of_one_and_the_set_variation(distribution):
    drawn = works(distribution, 0.25)
    assert (statistics.fmean(drawn), statistics.stdev(drawn)) == pytest.approx((1, 0.25), rel=0.05)


@pytest.mark.parametrize(("distribution", "median"), [("lognormal", 5**-0.5), ("pareto", 0.732)])
def test_heavy_tails_have_their_own_shapes(distribution, median):
    assert statistics.median(works(distribution, 2)) == pytest.approx(median, rel=0.03)


def test_batches_arrive_together_at_the_set_rate_of_requests(plant_from):
    sites = "a = { workers = 1, rate = 100 }\nb = { workers = 1, rate = 100, batch = 2 }"
    found = arrivals(plant_from(f"load.batch = 5\n[sites]\n{sites}"), 1, 50)
    sizes = Counter((arrival.site, arrival.at_s) for arrival in found)
    assert {(site, size) for (site, _), size in sizes.items()} == {("a", 5), ("b", 2)}
    assert len(found) == pytest.approx(10_000, rel=0.1)


def test_kinds_come_in_their_shares_with_their_own_work_and_sizes(plant_from):
    plant = plant_from("""
        request_size = "2kB"
        kinds.status = { share = 80, service_time = "1ms", request_size = 0 }
        kinds.picture = { share = 20, answer_size = "1KiB" }
        sites.a = { workers = 1, rate = 100 }
    """)
    found = arrivals(plant, 1, 50)
    counts = Counter((round(each.work, 6), each.kind.request_bytes, each.kind.answer_bytes) for each in found)
    assert counts == pytest.approx({(0.05, 0, 0): 4000, (1, 2000, 1024): 1000}, rel=0.1)
    assert plant.capacity_per_s("a") == pytest.approx(1000 / (0.8 * 1 + 0.2 * 20))


def test_a_users_requests_are_the_same_however_slow_the_answers(plant_from):
    plant = plant_from("variation = 1\nsites.a = { workers = 1, users = 1 }")

    def first_works(latency_s):
        (arrival,) = arrivals(plant, 1, 1000)
        return [(arrival := arrival.user.next_after(arrival.at_s + latency_s)).work for _ in range(5)]

    assert first_works(0.01) == first_works(3)
    assert len(set(first_works(3))) == 5


def test_a_user_who_never_thinks_waits_for_a_step_that_wants_it(plant_from):
    plant = plant_from('load = { step = "100ms", think_time = 0 }\nsites.a = { workers = 1, users = [0, 0, 0, 1] }')
    assert [arrival.at_s for arrival in arrivals(plant, 1, 1)] == pytest.approx([0.3], abs=1e-3)
