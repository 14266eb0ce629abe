"""Whatever befalls the controllers, each forward is charged once and the newest change by an operator stands.

To soak, give a number of random histories: SOAK=2000 pytest tests/fleet/test_nothing_is_lost.py
"""

import os
import random
from contextlib import suppress

import pytest

from edgesteer_controller.web.refusal import Refusal
from tests.support.machines import SERVICE, Machine, script_disks
from tests.support.virtual import World, forwards

SOAK = int(os.environ.get("SOAK", "0"))
MONTHLY = {"budget": "1e6/month"}
BY_THE_CALENDAR = MONTHLY | {"budget_start": "2026-01-01T00:00:00+01:00"}


@pytest.fixture(autouse=True)
def disks(monkeypatch, caplog):
    script_disks(monkeypatch)
    yield
    assert not [record for record in caplog.get_records("call") if "no plan this slot" in record.message]


def fleet(folder, machines=2, seed=0, service=MONTHLY):
    """Site a has no server, so it always forwards. Only the first machine is on."""
    world = World(seed)
    world.add_site("a", 3, workers=0)
    for name in "bcd":
        world.add_site(name, 1)
    made = [Machine(world, folder / str(number), services={SERVICE: service}) for number in range(machines)]
    made[0].start()
    world.run(6)
    return world, *made


def settled(world):
    """The leader, once the traffic has stopped and all is charged."""
    world.run(8)
    for site in world.sites.values():
        site.rate = 0
    world.run(6)
    (leader,) = (machine for machine in world.controllers if machine.leads)
    return leader


def assert_all_charged(world, machine):
    budget = machine.budget
    assert budget.total_forwards == forwards(world.requests) > 0
    assert (budget.total_spend, budget.spent) == pytest.approx((budget.total_forwards,) * 2)


class Mishaps:
    """Random faults and commands. `expected` has the values that each thing which an operator sets may end with."""

    def __init__(self, world, seed):
        self.world, self.rng, self.expected, self.reboots = world, random.Random(seed), {}, 0

    def step(self):
        machine = self.rng.choice(self.world.controllers)
        actions = [machine.start] * 4 + [machine.kill, machine.reboot, machine.lock_store, machine.fill_disk]
        actions += [machine.mend_store] * 2 + [self._reboot_site, lambda: self._upset(machine)]
        self.rng.choice([*actions, *[lambda: self._command(machine)] * 6])()
        self.world.run(self.rng.choice([0.1, 0.5, 1, 2, 5]))

    def end(self):
        self.world.broker_up = True
        for machine in self.world.controllers:
            machine.online, machine.frozen, machine.wall_error_s = True, False, 0.0
            machine.mend_store()
            machine.start()

    def _reboot_site(self):
        self.reboots += 1
        if self.reboots < 8:  # an agent remembers no more epochs that nobody has acknowledged
            self.world.sites[self.rng.choice("ab")].reboot()

    def _upset(self, machine):
        chance = self.rng.random
        self.world.broker_up, machine.online, machine.frozen = chance() < 0.8, chance() < 0.6, chance() < 0.2

    def _command(self, machine):
        if not machine.loop or machine.frozen:
            return
        operator, site, on = machine.operator, self.rng.choice("bc"), self.rng.random() < 0.5
        period_s = self.rng.choice([10, 3600, 365 * 86400])
        key, value, command = self.rng.choice(
            [
                (site, on, lambda: operator.drain(site, force=True) if on else operator.undrain(site)),
                ("paused", on, lambda: operator.set_paused(SERVICE, on)),
                ("period", period_s, lambda: operator.set_budget(SERVICE, "1/s", str(period_s))),
                ("period", None, lambda: operator.reset_budget(SERVICE)),
            ]
        )
        with suppress(Refusal):
            saved = command().saved  # if not, the operator is told that a restart would undo it
            self.expected[key] = {value} | (set() if saved else self.expected.get(key, {None, False}))


def as_set(state):
    period_s = state.budget_change and state.budget_change.period_s
    return {"paused": state.paused, "period": period_s, **{site: site in state.drained for site in "bc"}}


@pytest.mark.parametrize("seed", range(SOAK or 8))
def test_random_kills_locks_full_disks_failovers_and_commands_lose_nothing(tmp_path, seed):
    world, *machines = fleet(tmp_path, 3, seed, BY_THE_CALENDAR if seed % 2 else MONTHLY)
    mishaps = Mishaps(world, seed)
    for _ in range(mishaps.rng.choice([20, 60, 200]) if SOAK else 45):
        mishaps.step()
        assert all(machine.budget.total_forwards <= forwards(world.requests) for machine in machines if machine.loop)
    mishaps.end()
    leader = settled(world)
    for machine in machines:
        found = as_set(machine.loop.state)
        assert found == as_set(leader.loop.state)
        assert [key for key, values in mishaps.expected.items() if found[key] not in values] == []
    leader.operator.reset_budget(SERVICE)
    world.run(2)
    for machine in machines:
        assert_all_charged(world, machine)


@pytest.mark.parametrize("fault", ["lock_store", "fill_disk"])
def test_a_store_that_is_locked_or_unwritable_at_the_start_is_not_taken_for_empty(tmp_path, fault):
    world, only = fleet(tmp_path, 1)
    only.operator.drain("b", force=True)
    world.run(3)
    only.kill()
    getattr(only, fault)()
    only.start()
    assert "b" not in {request.host for request in world.run(15)}
    assert only.daemon.is_ready == only.leads == (fault == "fill_disk")
    assert "controller.db" in only.daemon.store.database.trouble
    only.mend_store()
    world.run(3)
    only.kill()
    only.start()
    assert settled(world).loop.state.drained == {"b"}
    assert_all_charged(world, only)


def test_forwards_that_a_full_disk_could_not_take_are_reported_again(tmp_path):
    world, only = fleet(tmp_path, 1)
    only.fill_disk()
    world.run(5)
    world.sites["a"].reboot()
    world.run(5)
    only.kill()
    only.mend_store()
    assert_all_charged(world, only.start() and settled(world))


@pytest.mark.parametrize("wall_error_s", [0, 7200, -1.7e9])
@pytest.mark.parametrize("fresh_for_s", [6, 40])
def test_a_returning_controller_and_its_replacement_each_keep_the_others_spend_and_newer_changes(
    tmp_path, fresh_for_s, wall_error_s
):
    world, old, fresh = fleet(tmp_path)
    fresh.wall_error_s = wall_error_s
    world.run(15)
    old.operator.drain("b", force=True)
    old.operator.drain("c", force=True)
    old.kill()
    fresh.start()
    world.run(fresh_for_s)
    world.sites["a"].reboot()
    fresh.operator.undrain("b")
    fresh.operator.set_paused(SERVICE, True)
    world.run(3)
    old.start()
    leader = settled(world)
    assert (leader.loop.state.drained, leader.loop.state.paused) == ({"c"}, True)
    assert_all_charged(world, leader)


def test_a_change_reaches_the_standby_though_the_leader_dies_at_once(tmp_path):
    world, first, second = fleet(tmp_path)
    second.start()
    world.run(3)
    first.operator.set_paused(SERVICE, True)
    first.kill()
    assert settled(world).loop.state.paused


@pytest.mark.parametrize(("budget", "period"), [("1e6/month", "2s"), ("0/s", "1month"), ("none", None)])
def test_a_brief_change_of_budget_or_period_forgets_nothing(tmp_path, budget, period):
    world, only = fleet(tmp_path, 1)
    world.run(10)
    only.operator.set_budget(SERVICE, budget, period)
    world.run(5)
    only.operator.reset_budget(SERVICE)
    assert_all_charged(world, settled(world))
    assert sum(only.loop.state.pacer.books.history.costs) == forwards(world.requests)
