"""How the whole loop steers, on a scripted clock."""

import random
from collections import Counter
from itertools import pairwise
from statistics import fmean

import pytest

from edgesteer_agent.readings import LOCAL
from edgesteer_common.protocol.messages import Abilities
from tests.support.virtual import World, failures, forwards, mean_latency_s, share


def sites(*rates, seed=0, **settings):
    """Sites a, b, c... that can each serve 100 requests a second, 20 ms apart."""
    world = World(seed)
    for name, rate in zip("abcdef", rates, strict=False):
        world.add_site(name, rate)
    return world, world.add_controller(**settings)


def planned(controller, site):
    return {flow.to: flow.planned_share for flow in controller.site(site).flows}


@pytest.mark.parametrize("solver", ["exact", "hh", "il"])
@pytest.mark.parametrize("guard", [True, False])
def test_a_site_at_twice_its_capacity_is_relieved_within_five_slots(solver, guard):
    world, _ = sites(200, 10, 10, 10, solver=solver, guard=guard)
    world.run(5)
    assert failures(world.run(3)) == 0
    requests = world.run(5)
    assert failures(requests) == 0
    assert mean_latency_s(requests) < 0.1
    assert share(requests, "a", "a") < 0.5


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_shares_are_steady_under_noise_and_late_reports(guard, seed):
    def noisy(mean):
        return lambda now: mean * random.Random(f"{seed} {mean} {int(now)}").uniform(0.9, 1.1)

    world, controller = sites(noisy(130), noisy(40), noisy(40.01), seed=seed, guard=guard)
    world.report_delay_s = 1.0
    world.run(12)
    plans = [world.run(1) and planned(controller, "a") for _ in range(30)]
    assert max(abs(new[peer] - old[peer]) for old, new in pairwise(plans) for peer in "bc") < 0.05
    assert all(min(plan.values()) > 0.08 for plan in plans)
    assert controller.site("b").forecast_rps == pytest.approx(40, abs=8)


@pytest.mark.parametrize("guard", [True, False])
def test_a_returning_site_starts_slowly_and_gets_no_more_than_it_can_serve(guard):
    world, _ = sites(130, 130, 0, guard=guard)
    returning = world.sites["c"]
    returning.service_state = "down"
    world.run(10)
    returning.service_state = "up"
    began_at, queues = world.now, []
    for _ in range(12):
        world.run(1)
        queues.append(returning.proxy.in_flight[LOCAL])
    assert failures(world.run(5)) == 0
    came = Counter(int(request.came_at - began_at) for request in world.requests if request.host == "c")
    first = min(second for second, count in came.items() if second >= 0 and count > 5)
    assert came[first] + came[first + 1] < 120
    assert 55 < sum(came[second] for second in range(6, 12)) / 6 < 108 and max(queues) < 60


def test_a_site_without_the_service_forwards_everything():
    world, _ = sites(10, 10)
    world.add_site("depot", 30, workers=0)
    world.run(4)
    requests = world.run(5)
    assert (failures(requests), share(requests, "depot", "depot")) == (0, 0)


def test_under_light_load_nearly_nothing_is_forwarded():
    world, _ = sites(30, 20, 10, 0)
    requests = world.run(30)
    assert forwards(requests) < 0.005 * len(requests)


@pytest.mark.parametrize("rates", [(160, 160, 160), (400, 60, 60)])
def test_when_the_fleet_is_overloaded_queues_are_bounded_and_the_excess_is_refused_at_home(rates):
    world, _ = sites(*rates)
    world.run(10)
    requests = world.run(15)
    refused = [request for request in requests if not request.ok]
    assert max(request.latency_s for request in requests) < 2.6
    assert len(requests) - len(refused) > 0.82 * 300 * 15
    assert refused and forwards(refused) < 0.02 * len(refused)
    assert all(world.sites[request.origin].rate > 100 for request in refused)


def test_the_guard_beats_weights_alone_on_a_moving_hot_spot():
    def latency_s(guard):
        rates = [lambda now, turn=turn: 150 if int(now / 5) % 4 == turn else 30 for turn in range(4)]
        world, _ = sites(*rates, guard=guard)
        world.run(5)
        return mean_latency_s(world.run(20))

    assert latency_s(guard=True) < 0.7 * latency_s(guard=False)


def test_service_times_and_round_trips_are_learned_and_a_near_fast_peer_is_preferred():
    world = World(rtt_s={frozenset("ab"): 0.01, frozenset("ac"): 0.08, frozenset("bc"): 0.08})
    for name, rate, service_s in (("a", 200, 0.04), ("b", 10, 0.01), ("c", 10, 0.02)):
        world.add_site(name, rate, service_s=service_s)
    controller = world.add_controller()
    world.run(10)
    assert [site.capacity_rps for site in controller.loop.view.sites] == pytest.approx([100, 400, 200], rel=0.2)
    requests = world.run(5)
    assert share(requests, "a", "b") > 0.5 > 0.05 > share(requests, "a", "c")


def test_a_link_is_held_to_the_bandwidth_in_the_settings_though_it_could_carry_more():
    world, _ = sites(150, 0, 0, links=[{"from": "a", "to": "b", "bandwidth_bps": 8 * 1000 * 10}])
    world.run(8)
    assert sum(request.host == "b" for request in world.run(10)) < 12 * 10


def test_in_a_large_fleet_each_site_has_few_peers_and_hot_ones_find_room():
    world = World()
    for number in range(40):
        world.add_site(f"site{number}", 250 if number < 2 else 2)
    world.add_controller()
    world.run(7)
    requests = world.run(3)
    assert failures(requests) == 0 and mean_latency_s(requests) < 0.1
    assert {len(plan.peers) for plan in world.plans[-40:]} == {16}


def test_shadow_mode_predicts_and_applies_nothing():
    world, controller = sites(85, 10, shadow=True, services={"inspect": {"budget": "5/s"}})
    world.run(15)
    predictions = [world.run(1) and controller.loop.view.prediction for _ in range(20)]
    assert forwards(world.requests) == controller.loop.view.budget.total_spend == 0
    assert fmean(each.spend_per_s for each in predictions) == pytest.approx(5, rel=0.35)
    assert all(0.04 < each.latency_s < each.unsteered_latency_s for each in predictions)


@pytest.mark.parametrize(
    "abilities", [Abilities(guard=False), Abilities(), Abilities(windows=True)], ids=["weights", "guard", "windows"]
)
def test_a_site_is_planned_for_what_its_proxy_can_do(abilities):
    world, controller = sites(100, 20, 20)
    world.sites["a"].abilities = abilities
    world.run(10)
    expected = [world.run(1) and sum(planned(controller, "a").values()) for _ in range(20)]
    plan = next(plan for plan in reversed(world.plans) if plan.site == "a")
    assert (plan.guard is not None, plan.peers["b"].window is not None) == (abilities.guard, abilities.windows)
    realised = 1 - share([request for request in world.requests if request.came_at > 10], "a", "a")
    assert realised == pytest.approx(fmean(expected), abs=0.05)


def test_a_proxy_is_changed_no_more_often_than_it_allows():
    world, _ = sites(130, 20, 20)
    world.sites["a"].abilities = Abilities(guard=False, change_every_s=5)
    world.run(10)
    routings = [(world.run(0.5), world.sites["a"].routing)[1] for _ in range(40)]
    assert 2 <= sum(old != new for old, new in pairwise(routings)) <= 4
    assert failures(world.run(5)) == 0


def test_a_site_with_no_guard_keeps_a_budget():
    world, _ = sites(90, 20, 20, services={"inspect": {"budget": "12/s", "budget_period": "20s"}})
    world.sites["a"].abilities = Abilities(guard=False)
    world.run(20)
    assert 0.7 * 12 < forwards(world.run(40)) / 40 < 1.05 * 12


def test_a_drained_site_serves_nothing_and_a_pause_forwards_nothing_even_with_no_controller():
    world, controller = sites(90, 20, 20)
    world.run(5)
    controller.loop.state.drained.add("b")
    controller.loop.state.paused = True
    world.run(2)
    controller.kill()
    requests = world.run(15)
    assert (failures(requests), share(requests, "a", "a")) == (0, 1)
    assert not any(request.host == "b" for request in requests)


def test_each_change_of_plan_is_explained_once(caplog):
    caplog.set_level("INFO", "edgesteer_controller")
    world, _ = sites(lambda now: 20 if now < 15 else 160, 20)
    world.run(15)
    caplog.clear()
    world.run(15)
    assert "demand at a rose from" in caplog.messages[0] and "a forwards" in caplog.messages[0]
    assert len(caplog.messages) <= 5


def test_in_a_large_fleet_a_site_that_allows_few_peers_finds_them():
    world = World()
    hot = world.add_site("hot", 150, peers={"late": "late"})
    for number in range(30):
        world.add_site(f"site{number}", 1)
    world.add_controller()
    world.run(4)
    world.add_site("late", 1)
    world.run(20)
    assert list(hot.routing.peers) == ["late"] and share(world.run(3), "hot", "late") > 0.2


def test_a_search_for_peers_that_finds_no_help_slows_down():
    world = World()
    world.add_site("hot", 40, workers=1, service_s=0.2)
    for number in range(24):
        world.add_site(f"site{number}", 4.5, workers=1, service_s=0.2)
    world.add_controller()
    world.run(65)
    lists = [set(plan.peers) for plan in world.plans if plan.site == "hot"]
    changed = [old != new for old, new in pairwise(lists)]
    assert sum(changed[:30]) > 15 and sum(changed[-20:]) <= 2
