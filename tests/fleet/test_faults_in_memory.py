"""Faults of sites, the broker and controllers, on a scripted clock."""

import random

import pytest
from msgspec.structs import replace

from edgesteer_common.protocol.messages import Announcement
from tests.support.virtual import World, failures, forwards, mean_latency_s, share
from tests.support.virtual_site import SERVICE, VirtualSite

BAR = [{"from": "a", "to": "c", "allow": False}]


def calm(rates=(140, 20, 20), seed=0, **settings):
    world = World(seed)
    for name, rate in zip("abcd", rates, strict=False):
        world.add_site(name, rate)
    controller = world.add_controller(**settings)
    world.run(8)
    return world, controller


def state_of(site):
    return site.agent.services[SERVICE].in_force


def charged_at_rest(world, controller):
    for site in world.sites.values():
        site.rate = 0
    world.run(12)
    return controller.loop.state.total_forwards


def test_allowed_peers_take_over_a_dead_service_without_the_controller_and_the_spend_is_recorded():
    world, controller = calm((20, 5, 5), links=BAR)
    controller.kill()
    world.sites["a"].service_state = "down"
    requests = world.run(20)
    assert (failures(requests), share(requests, "a", "b")) == (0, 1)
    controller.start()
    assert charged_at_rest(world, controller) == forwards(world.requests)


def test_a_restarted_proxy_gives_no_false_rate_and_no_refund():
    world, controller = calm()
    for _ in range(3):
        before = controller.loop.state.total_spend
        world.sites["a"].restart_proxy()
        for _ in range(4):
            world.run(1)
            assert controller.site("a").forecast_rps == pytest.approx(140, rel=0.2)
            assert controller.loop.state.total_spend >= before
    # What a proxy counted after its last reading dies with it.
    assert 0 <= forwards(world.requests) - charged_at_rest(world, controller) + 10 <= 3 * 60


def test_old_repeated_and_reordered_plans_and_a_dead_sites_announcement_change_nothing():
    world, controller = calm()
    site, old_plans = world.sites["a"], [plan for plan in world.plans if plan.site == "a"]
    controller.deliver(Announcement(site="ghost", agent_epoch="1", state="online", services=[SERVICE]))
    world.run(2)
    in_force = state_of(site)
    for plan in [*reversed(old_plans), replace(old_plans[-1], agent_epoch="yesterday", seq=10**6, term=9)]:
        site.deliver(replace(plan, local_share=0.0))
    assert (state_of(site), site.routing.local_share) == (in_force, 10_000)
    assert [view.name for view in controller.loop.view.sites] == ["a", "b", "c"]
    controller.kill()
    world.run(10)
    site.deliver(replace(world.plans[-3], seq=10**6))
    assert state_of(site).state == "fallback"


def test_a_cloned_agent_is_told_and_nothing_counts_twice(caplog):
    world, controller = calm()
    clone = VirtualSite(world, "a", rate=300)
    original_deliver = world.sites["a"].deliver
    world.sites["a"].deliver = lambda plan: (original_deliver(plan), clone.deliver(plan))
    world.run(10)
    assert controller.site("a").forecast_rps == pytest.approx(140, rel=0.2)
    assert (state_of(world.sites["a"]).state, state_of(clone).state) == ("plan", "local")
    assert "a second agent reports as site 'a'" in caplog.text
    assert "another agent is already running as site 'a'" in caplog.text


def test_a_standby_takes_over_within_five_slots_with_the_budget_intact():
    settings = {"services": {"inspect": {"budget": "60/s", "budget_period": "1h"}}}
    world, first = calm(**settings)
    second = world.add_controller(**settings)
    world.run(10)
    assert {plan.controller for plan in world.plans} == {first.id}
    first.loop.state.drained.add("c")
    world.run(1)
    spent = first.loop.view.budget.spent
    first.kill()
    world.run(5)
    assert {state_of(site).term for site in world.sites.values()} == {2}
    assert second.loop.view.budget.spent > spent and second.loop.state.drained == {"c"}
    first.start()
    world.run(10)
    assert {plan.controller for plan in world.plans[-20:]} == {second.id}
    assert charged_at_rest(world, second) == forwards(world.requests)


def test_a_leader_that_was_cut_off_yields_when_it_returns():
    world, first = calm()
    second = world.add_controller()
    world.run(3)
    first.online = False
    world.run(8)
    first.online = True
    for _ in range(5):
        world.run(1)
        assert {state_of(site).term for site in world.sites.values()} == {2}
    assert (first.loop.view.leading, second.loop.view.leading) == (False, True)


def test_controllers_that_start_together_settle_on_one():
    world = World()
    world.add_site("a", 10)
    controllers = [world.add_controller() for _ in range(3)]
    world.run(6)
    assert sum(controller.loop.view.leading for controller in controllers) == 1


def test_a_controller_steers_only_its_own_services():
    world, controller = calm(only=["label"])
    assert (controller.core.services, world.plans) == ({}, [])


def test_traffic_flows_through_a_long_broker_outage_whose_spend_counts_once():
    world, controller = calm()
    calm_s = mean_latency_s(world.run(10))
    world.broker_up = False
    outage = world.run(30)
    world.sites["b"].reboot()
    outage += world.run(30)
    assert failures(outage) == 0 and mean_latency_s(outage) < 1.5 * calm_s
    world.broker_up = True
    world.run(5)
    assert {state_of(site).state for site in world.sites.values()} == {"plan"}
    assert charged_at_rest(world, controller) == forwards(world.requests)


@pytest.mark.parametrize("seed", range(6))
def test_wrong_clocks_give_the_same_plans(seed):
    def plans(offsets):
        world = World(seed)
        for name, rate, offset_s in zip("abc", (140, 20, 20), offsets, strict=False):
            world.add_site(name, rate, clock_offset_s=offset_s)
        world.add_controller(clock_offset_s=offsets[3], services={"inspect": {"budget": "50/s"}})
        world.run(10)
        return [
            (plan.site, plan.guard, *(round(peer.share, 2) for peer in plan.peers.values())) for plan in world.plans
        ]

    assert plans((7200, 0, 86400, 3600)) == plans((0, 0, 0, 0))


def test_a_service_that_answers_errors_at_once_gets_only_probes_until_it_is_well():
    world, controller = calm((140, 40, 10, 10))
    sick = world.sites["b"]
    sick.service_state = "failing"
    world.run(3)
    assert sum(request.host == "b" for request in world.run(10)) < 30
    assert (controller.site("b").status, controller.site("b").capacity_rps) == ("failing", 0)
    sick.service_state = "up"
    world.run(10)
    assert controller.site("b").capacity_rps == pytest.approx(100, rel=0.2)
    assert share(world.run(3), "b", "b") > 0.8


def test_a_site_that_was_slow_for_a_while_is_used_again():
    """A site this slow is sent nothing, and so cannot show that it is well."""
    world, _ = calm((70, 0), guard=False)
    world.sites["b"].service_s = 0.8
    world.run(25)
    assert share(world.run(3), "a", "b") == 0
    world.sites["b"].service_s = 0.04
    world.run(45)
    assert share(world.run(10), "a", "b") > 0.04


@pytest.mark.parametrize("guard", [True, False])
def test_with_no_controller_and_a_dead_peer_a_rebooted_site_still_relieves_its_overload(guard):
    world, controller = calm(guard=guard)
    controller.kill()
    world.run(8)
    world.sites["b"].reachable = world.broker_up = False
    world.sites["a"].reboot()
    world.run(2)
    requests = world.run(10)
    assert state_of(world.sites["a"]).state == "fallback"
    assert (failures(requests), share(requests, "a", "b")) == (0, 0)
    assert mean_latency_s(requests) < 0.1


def test_a_site_whose_agent_is_dead_is_still_used_and_one_that_is_cut_off_is_not():
    world, controller = calm()
    world.sites["b"].kill_agent()
    world.run(5)
    assert share(world.run(10), "a", "b") > 0.1
    assert controller.site("b").status == "silent"
    world.sites["b"].reachable = False
    world.run(4)
    assert (controller.site("b").status, controller.site("b").capacity_rps) == ("lost", 0)


def test_no_plan_sends_traffic_past_a_sites_own_list_of_peers():
    world = World()
    world.add_site("a", 140, peers={"b": "b", "c": "elsewhere.example"})
    for name in "bcd":
        world.add_site(name, 10)
    controller = world.add_controller()
    world.run(8)
    assert {request.host for request in world.requests if request.origin == "a"} == {"a", "b"}
    assert controller.site("a").plan_applied


@pytest.mark.parametrize("seed", range(4))
def test_chaos_keeps_barred_links_unused_and_charges_each_forward_once(seed):
    world, _ = calm((120, 30, 30, 10), seed, links=BAR)
    world.add_controller(links=BAR)
    rng, sites, controllers = random.Random(seed), list(world.sites.values()), world.controllers

    def switch(thing, key, value):
        return lambda: setattr(thing, key, value), lambda: setattr(thing, key, not value)

    faults = [switch(world, "broker_up", False)]
    faults += [switch(each, "frozen", True) for each in (*sites, *controllers)]
    faults += [switch(each, "online", False) for each in (*sites, *controllers)]
    faults += [switch(site, "reachable", False) for site in sites]
    faults += [(site.kill_agent, site.start_agent) for site in sites]
    faults += [(controller.kill, controller.start) for controller in controllers]
    for _ in range(12):
        chosen = rng.sample(faults, 3)
        for step in (0, 1):
            for fault in chosen:
                fault[step]()
                world.run(rng.uniform(0, 2.5))
    world.run(10)
    (leader,) = (controller for controller in controllers if controller.loop.view.leading)
    assert charged_at_rest(world, leader) == forwards(world.requests)
    assert not any((request.origin, request.host) == ("a", "c") for request in world.requests)


def test_a_returning_controller_keeps_its_books_against_one_that_began_with_none():
    world, first = calm()
    first.loop.state.drained.add("c")
    world.run(20)
    first.kill()
    second = world.add_controller()
    world.run(4)
    assert second.loop.view.leading
    first.start()
    world.run(5)
    assert (first.loop.view.leading, second.loop.view.leading) == (True, False)
    assert first.loop.state.drained == second.loop.state.drained == {"c"}
    assert charged_at_rest(world, first) == forwards(world.requests)


def test_one_wild_sequence_number_silences_neither_side_for_long():
    world, controller = calm()
    site = world.sites["a"]
    site.deliver(replace([plan for plan in world.plans if plan.site == "a"][-1], seq=10**9))
    controller.deliver(replace(controller.loop.sites_heard["b"].report, seq=10**9))
    world.run(10)
    assert (state_of(site).state, controller.site("b").status) == ("plan", "up")
    assert state_of(site).seq < 100


@pytest.mark.parametrize("own_rps", [0, 2])
def test_a_quiet_site_that_goes_on_failing_is_tried_ever_more_rarely(own_rps):
    world, controller = calm((150, own_rps, 10))
    world.sites["b"].service_state = "failing"
    world.run(40)
    assert sum(failures(world.run(1)) > 1 for _ in range(30)) <= 3
    world.sites["b"].service_state = "up"
    world.run(65)
    assert controller.site("b").status == "up" and share(world.run(5), "a", "b") > 0.1
