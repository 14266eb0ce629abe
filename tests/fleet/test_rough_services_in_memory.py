"""Services that fail, refuse, hang or stream, and requests that are at fault themselves, on a scripted clock."""

import pytest

from edgesteer_agent.readings import LOCAL
from tests.support.virtual import World, failures, forwards, mean_latency_s, share
from tests.support.virtual_proxy import Call
from tests.support.virtual_site import SERVICE


def fleet(*rates, seed=0, workers=2, service_s=0.1, told=None, **settings):
    """By default each site serves 20 requests a second."""
    world = World(seed)
    for name, rate in zip("abcd", rates, strict=False):
        world.add_site(name, rate, workers=workers, service_s=service_s, told=told)
    controller = world.add_controller(**settings)
    world.run(8)
    return world, controller


def repeat(world, every_s, action):
    action()
    world.at(world.now + every_s, lambda: repeat(world, every_s, action))


def ejected(world):
    return {name: set(site.agent.services[SERVICE].meter.outliers.ejected) for name, site in world.sites.items()}


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize("status", [401, 404, 429, 500])
def test_a_site_that_turns_everything_away_is_left_and_is_used_again_once_it_serves(status, guard):
    world, controller = fleet(24, 4, 5, guard=guard)
    sick = world.sites["b"]
    sick.service_state, sick.service.failing_status = "failing", status
    world.run(6)
    requests = world.run(20)
    assert failures(requests) < 0.02 * len(requests)
    assert (controller.site("b").status, controller.site("b").capacity_rps) == ("failing", 0)
    sick.service_state = "up"
    world.run(35)
    assert share(world.run(10), "b", "b") > 0.6 and controller.site("b").capacity_rps == pytest.approx(20, rel=0.25)


@pytest.mark.parametrize("own_rps", [0, 2])
def test_a_hung_service_is_left_and_stays_out_while_it_hangs(own_rps):
    world, _ = fleet(24, own_rps, 3)
    world.sites["b"].service_state = "hung"
    world.run(6)
    requests = world.run(70)
    assert failures(requests) < 0.01 * len(requests)


def test_a_service_that_loads_its_model_at_the_first_request_holds_few_up_and_then_serves():
    world = World()
    world.add_site("a", 30, workers=2, service_s=0.1)
    world.add_site("c", 1, workers=4, service_s=0.1)
    cold = world.add_site("b", 0, workers=2, service_s=0.1)
    world.add_controller()
    for _ in range(2):
        cold.service.take(Call(work=200), False, lambda: None, lambda _: None)
    world.run(70)
    assert failures(world.requests) == 0 and sum(request.latency_s > 3 for request in world.requests) < 12
    assert share(world.run(10), "a", "b") > 0.05


def test_a_peer_that_refuses_only_other_sites_is_left_by_them_and_serves_its_own():
    world, controller = fleet(28, 6, 3)
    world.sites["b"].service_state, world.sites["b"].service.failing_status = "hostile", 403
    world.run(6)
    requests = world.run(30)
    assert failures(requests) < 0.02 * len(requests) and share(requests, "b", "b") > 0.8
    assert controller.site("b").status == "up"
    assert [flow.to for flow in controller.site("a").flows if flow.ejected] == ["b"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("status", "bad_rps"), [(500, 30), (400, 100), (404, 3)])
def test_requests_that_fail_anywhere_eject_nobody_and_stay_at_home(status, bad_rps, seed):
    world, _ = fleet(4, 4, 28, seed=seed)
    calm_s = mean_latency_s(world.run(10))
    repeat(world, 1 / bad_rps, lambda: world.sites["a"].call(status=status, request_bytes=1))
    began_at = world.now
    for _ in range(40):
        world.run(1)
        assert not any(ejected(world).values())
    requests = [request for request in world.requests if request.came_at > began_at]
    good, bad = ([request for request in requests if (request.size_bytes == 1) == is_bad] for is_bad in (False, True))
    assert failures(good) == 0 and mean_latency_s(good) < 1.3 * calm_s
    spilled = forwards([request for request in good if request.origin == "a"]) / (4 * 40)
    assert forwards(bad) / len(bad) < spilled + 0.1


def test_when_every_site_fails_nothing_moves_and_all_serve_as_soon_as_they_can():
    world, _ = fleet(8, 8, 8)
    for site in world.sites.values():
        site.service_state = "failing"
    world.run(5)
    requests = world.run(20)
    assert forwards(requests) < 0.05 * len(requests)
    for site in world.sites.values():
        site.service_state = "up"
    assert failures(world.run(10)) == 0


def test_an_ejected_site_is_used_when_it_is_the_last_that_may_serve():
    world, _ = fleet(15, 5)
    world.sites["a"].service_state = "failing"
    world.run(10)
    assert ejected(world)["a"] == {LOCAL}
    world.sites["a"].service_state, world.sites["b"].service_state = "up", "down"
    assert failures([request for request in world.run(5) if request.origin == "a"]) == 0


@pytest.mark.parametrize("told", [{}, {"workers": 4}, {"workers": 16}], ids=str)
def test_a_service_with_no_queue_is_given_no_more_than_it_takes(told):
    world, controller = fleet(3, 3, 3, workers=4, service_s=0.2, told=told)
    for site in world.sites.values():
        site.service.sheds_past = 4
    world.sites["a"].rate = 26
    world.run(10)
    requests = world.run(30)
    assert failures(requests) < 0.015 * len(requests)
    assert (controller.site("a").workers, controller.site("a").max_in_flight) == (4, 4)


def test_max_in_flight_is_a_hard_cap():
    world, _ = fleet(26, 3, 3, workers=4, service_s=0.2, told={"max_in_flight": 3})
    for site in world.sites.values():
        site.service.sheds_past = 3
    assert failures(world.run(20)) == 0


@pytest.mark.parametrize("streams", [10, 300])
def test_idle_streams_are_not_work(streams):
    world, controller = fleet(10, 10, workers=4, service_s=0.02)
    for _ in range(10):
        for site in list(world.sites.values()) * (streams // 10):
            site.call(stream_s=40)
        world.run(0.5)
    world.run(3)
    requests = world.run(20)
    assert (failures(requests), forwards(requests)) == (0, 0)
    world.run(25)
    assert controller.site("a").capacity_rps == pytest.approx(200, rel=0.3)
    assert controller.site("a").p99_s < 0.2


def test_streams_that_hold_a_worker_are_work():
    world, controller = fleet(0, 0, 0, workers=4)
    rng = world.load_rng

    def ask():
        world.sites["a"].call(stream_s=rng.uniform(2, 4), stream_works=True)
        world.at(world.now + rng.expovariate(1.8), ask)  # a site serves 1.33 a second

    ask()
    world.run(60)
    requests = world.run(150)
    assert failures(requests) == 0 and mean_latency_s(requests) < 4.5
    assert controller.site("a").capacity_rps < 3


def test_a_batch_that_fits_the_fleets_queues_is_not_refused():
    world, _ = fleet(0.3, 0.3, 0.3, workers=1, service_s=2.0)
    world.run(20)
    for site in world.sites.values():
        site.rate = 0
    world.run(12)
    for _ in range(12):
        world.sites["a"].call()
    requests = world.run(12)
    assert (len(requests), failures(requests)) == (12, 0)


@pytest.mark.parametrize(("workers", "refuses"), [(64, False), (1, True)])
def test_with_no_guess_a_site_refuses_only_once_its_service_has_shown_a_limit(workers, refuses):
    world, _ = fleet(0.3, workers=workers, service_s=1.0, told={})
    world.run(20)
    world.sites["a"].rate = 20 if workers > 1 else 2
    requests = world.run(90)
    assert (failures(requests) > 0) == refuses
    assert max(request.latency_s for request in requests if request.came_at > 90) < 15
