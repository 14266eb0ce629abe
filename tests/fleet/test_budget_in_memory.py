"""A live budget, judged by the forwards that clients see."""

import pytest

from tests.support.virtual import World, failures, forwards, share

PERIOD_S = 30


def budgeted(rates, budget, guard=True, seed=0, **service):
    world = World(seed)
    for name, rate in zip("abcd", rates, strict=False):
        world.add_site(name, rate)
    service |= {"budget": f"{budget}/s", "budget_period": PERIOD_S}
    return world, world.add_controller(guard=guard, services={"inspect": service})


def use_of(budget, world, start_s, end_s, cost=lambda request: 1):
    """The share of the budget that was spent in each span of one period, wherever it starts."""
    spent = [(request.came_at, cost(request)) for request in world.requests if request.forwarded]
    starts = range(start_s, end_s - PERIOD_S, 3)
    return [sum(c for at, c in spent if start <= at < start + PERIOD_S) / (budget * PERIOD_S) for start in starts]


MOVING = [lambda now, turn=turn: 115 if int(now / 5) % 4 == turn else 40 for turn in range(4)]


@pytest.mark.parametrize(
    ("rates", "budget", "guard"),
    [((110, 50, 30, 20), 22, True), ((110, 50, 30, 20), 30, False), ((90, 70, 30), 10, True), (MOVING, 25, True)],
)
def test_a_binding_budget_is_used_and_held_over_every_period(rates, budget, guard):
    world, _ = budgeted(rates, budget, guard)
    world.run(PERIOD_S)
    assert failures(world.run(90)) == 0
    use = use_of(budget, world, PERIOD_S, 120)
    assert min(use) >= 0.8 and max(use) <= 1.05


def test_a_budget_too_small_keeps_serving_and_says_so(caplog):
    world, controller = budgeted((160, 20, 20), 10)
    world.run(10)
    assert failures(world.run(30)) == 0
    budget = controller.loop.view.budget
    assert budget.over and budget.least_per_s == pytest.approx(60, rel=0.3)
    assert "over the budget of 10/s" in caplog.text


@pytest.mark.parametrize("guard", [True, False])
def test_a_budget_too_small_is_held_if_requests_may_be_refused(guard):
    world, _ = budgeted((160, 20, 20), 20, guard, over_budget="reject")
    assert failures(world.run(120)) > 0
    use = use_of(20, world, 40, 120)
    assert min(use) >= 0.7 and max(use) <= 1.05


def test_the_budget_holds_when_payloads_grow_tenfold_and_the_controller_is_killed():
    world, controller = budgeted((90, 30, 20), 40, forward_cost=0, cost_per_byte=0.001)
    world.run(30)
    world.sites["a"].request_bytes = 10_000
    world.run(20)
    controller.kill()
    world.run(3)
    controller.start()
    world.run(90)
    use = use_of(40, world, 75, 143, cost=lambda request: request.size_bytes / 1000)
    assert min(use) >= 0.7 and max(use) <= 1.08
    spent = sum(request.size_bytes / 1000 for request in world.requests if request.forwarded)
    assert controller.loop.state.total_spend == pytest.approx(spent, abs=150)


def test_a_number_for_v_gives_the_papers_virtual_queue():
    world, controller = budgeted((90, 30, 20), 10, v=1e5)
    world.run(40)
    assert controller.loop.view.budget.backlog > 0
    assert forwards(world.run(40)) / 40 == pytest.approx(10, rel=0.25)


def test_each_link_is_charged_at_its_own_cost_and_the_cheap_one_is_preferred():
    world = World()
    for name, rate in (("a", 105), ("b", 10), ("c", 10)):
        world.add_site(name, rate)
    links = [{"from": "A", "to": "C", "cost": 20}]
    controller = world.add_controller(links=links, services={"Inspect": {"budget": "25/s", "budget_period": "20s"}})
    world.run(30)
    requests = world.run(20)
    assert share(requests, "a", "c") < 0.05 * share(requests, "a", "b")
    for site in world.sites.values():
        site.rate = 0
    world.run(4)
    costs = [
        20 if (request.origin, request.host) == ("a", "c") else 1 for request in world.requests if request.forwarded
    ]
    assert controller.loop.state.total_spend == sum(costs)
