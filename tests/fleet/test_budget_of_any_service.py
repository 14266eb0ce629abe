"""A live budget holds whatever the service's speed, after a pause, and by the calendar."""

import math

import pytest

from tests.support.machines import MID_MARCH_2026, SERVICE, Machine
from tests.support.virtual import World, failures, forwards


def fleet(service_s, workers, load):
    """Nothing fails if nothing is forwarded."""
    world = World()
    for name, share in zip("abc", (load, 0.15, 0.15), strict=True):
        told = {"workers": workers, "max_wait": "120s"}
        world.add_site(name, share * workers / service_s, workers=workers, service_s=service_s, told=told)
    return world


def forwarded(world, start_s, length_s):
    return forwards(request for request in world.requests if start_s <= request.came_at < start_s + length_s)


@pytest.mark.parametrize(
    ("service_s", "workers", "load", "period_s", "budget"),
    [(0.01, 1, 0.6, 20, 80), (1, 4, 0.6, 60, 8), (1, 8, 0.85, 60, 30), (10, 4, 0.7, 400, 10)],
)
def test_a_budget_holds_to_within_the_noise_of_whole_requests(service_s, workers, load, period_s, budget):
    world = fleet(service_s, workers, load)
    service = {"budget": f"{budget}/{period_s}s", "budget_period": period_s}
    world.add_controller(slot=max(service_s / 2, 1), services={SERVICE: service})
    assert failures(world.run(3 * period_s)) == 0
    spans = [forwarded(world, step * period_s / 10, period_s) for step in range(21)]
    assert max(spans) <= budget + 2 * math.sqrt(budget)
    assert 0.6 * budget <= forwards(world.requests) / 3 <= 1.05 * budget


def test_after_a_long_pause_spend_resumes_at_its_pace():
    world = fleet(0.04, 2, 0.85)
    controller = world.add_controller(services={SERVICE: {"budget": "5/s", "budget_period": "60s"}})
    world.run(15)
    controller.loop.state.paused = True
    world.run(65)
    controller.loop.state.paused = False
    assert 0.6 <= forwards(world.run(10)) / 50 <= 1.3


def test_each_calendar_period_holds_through_a_failover_to_a_clock_at_1970_and_back(tmp_path):
    world = fleet(0.04, 2, 0.85)
    service = {"budget": "6/s", "budget_period": "30s", "budget_start": "2026-01-01T00:00:10+01:00"}
    first = Machine(world, tmp_path / "first", services={SERVICE: service}).start()
    second = Machine(world, tmp_path / "second", unix_s=0, services={SERVICE: service})
    world.run(5)
    second.start()
    world.run(20)
    first.kill()
    world.run(30)
    assert second.leads and second.budget.period_left_s == pytest.approx(15, abs=1)
    second.wall_error_s = MID_MARCH_2026
    world.run(47)
    assert [0.8 <= forwarded(world, start_s, 30) / 180 <= 1.05 for start_s in (10, 40, 70)] == [True] * 3


def test_the_spend_of_a_broker_outage_is_not_all_held_against_the_period_after_it():
    world = fleet(0.04, 2, 0.85)
    controller = world.add_controller(services={SERVICE: {"budget": "6/s", "budget_period": "20s"}})
    world.run(10)
    world.broker_up = False
    world.run(70)
    world.broker_up = True
    world.run(3)
    history = controller.loop.state.pacer.books.history
    assert history.spent_in(20) == pytest.approx(forwarded(world, 62, 20), rel=0.3)
    assert controller.loop.view.budget.spent < history.spent_in(20)
    assert sum(history.costs) == pytest.approx(controller.loop.state.total_spend)
