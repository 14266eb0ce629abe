"""The rough plants under the whole loop, beside the all-seeing dispatcher, in simulated time."""

import pytest

from edgesteer_loadtest.plants.catalogue import find_plant
from edgesteer_loadtest.plants.seeded import ROUGH_PLANTS
from edgesteer_loadtest.simulation import dispatch
from tests.support.virtual import failures, mean_latency_s
from tests.support.virtual_plant import plant_world, steered


@pytest.mark.parametrize("name", ROUGH_PLANTS)
def test_no_request_fails_and_the_mean_is_near_the_dispatchers(name):
    plant = find_plant(name)
    run = (plant, 1, 5, 200 if plant.slowest_s > 1 else 15)
    ours = steered(*run)
    assert ours.errors == 0 and ours.mean_ms < 1.15 * dispatch(*run).total.mean_ms


def test_operators_see_what_was_learned_and_what_limits_each_site():
    world = plant_world(find_plant("narrow-uplink"), links=[{"from": "north", "to": "west", "bandwidth_bps": 5e7}])
    world.sites["north"].request_bytes, world.sites["north"].rate = 200_000, 54
    requests = world.run(30)
    north, east = map(world.controllers[0].site, ("north", "east"))
    assert (north.limited_by, north.uplink_bps, east.limited_by) == ("link", pytest.approx(16e6, rel=0.1), "service")
    assert {flow.to: flow.configured_bandwidth_bps for flow in north.flows}["west"] == 5e7
    latest = sorted(request.latency_s for request in requests if request.came_at > 20)
    assert north.p50_s == pytest.approx(latest[len(latest) // 2], rel=0.15)
    assert north.p99_s == pytest.approx(latest[-len(latest) // 100], rel=0.25)


def test_a_wrong_guess_is_shown_beside_what_was_learned_and_a_tight_budget_as_the_limit():
    world = plant_world(find_plant("workers-overstated"), services={"inspect": {"budget": "2/s"}})
    world.sites["north"].rate = 42
    world.run(20)
    north = world.controllers[0].site("north")
    assert (north.workers, north.configured_workers, north.limited_by) == (1, 8, "budget")


def test_a_narrow_uplink_is_not_flooded_with_no_controller_either():
    world = plant_world(find_plant("narrow-uplink"))
    north = world.sites["north"]
    north.request_bytes, north.rate = 200_000, 10
    world.run(5)
    world.controllers[0].kill()
    world.run(8)
    north.rate = 54
    requests = world.run(40)
    assert failures(requests) == 0 and mean_latency_s(requests) < 0.3
