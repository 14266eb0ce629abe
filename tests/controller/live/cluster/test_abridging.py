"""A lease fits 128 kB in any fleet, and a standby that has only such leases still charges each forward once."""

import pytest

from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.messages import MAX_SITES, ServiceReport, Totals, encode
from edgesteer_controller.live.accounting import changes, ledger
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.service import ServiceLoop
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import Checkpoint

SETTINGS = convert(
    {"broker": "mqtt://b", "state_dir": "s", "services": {"s": {"cost_per_byte": 1}}}, ControllerSettings, ""
)
LINKS = Links(SETTINGS, "s")


def report(loop, site, epoch, requests, peers):
    totals = {f"factory-{number}": Totals(requests, 1000 * requests) for number in range(peers)}
    part = ServiceReport(name="s", arrivals=0, health="up", totals=totals)
    return ledger.charge(loop.state, LINKS, site, epoch, part)


def controller(name):
    return ServiceLoop(SETTINGS, "s", name, Checkpoint(name="s", books_id=name), 0)


def leader_of(sites, epochs, peers):
    leader = controller("leader")
    leader.state.term = leader.state.seq = 1
    for site in sites:
        leader.state.service_s[site] = 0.02
        for epoch in epochs:
            report(leader, site, epoch, 10**6, peers)
    return leader


@pytest.mark.parametrize(("count", "restarts"), [(300, 20), (MAX_SITES, 3)])
def test_a_standby_carries_on_exactly_from_an_abridged_lease(count, restarts):
    sites, epochs = [f"gateway-{number}" for number in range(count)], [f"{number:08x}" for number in range(restarts)]
    leader, standby = leader_of(sites, epochs, 16), controller("standby")
    changes.set_drained(leader.state, sites[0], True)
    lease = leader.lease(leader.checkpoint(0), claims=True)
    assert len(encode(lease)) + len(lease.topic()) < 128_000 < len(leader.checkpoint(0))
    standby.hear(lease, 0)
    assert standby.state.drained == {sites[0]}
    assert {report(standby, site, epochs[-1], 10**6 + 1, 16) for site in sites} == {(16 * 1001, 16, 16_000)}


def test_the_old_epochs_that_an_abridged_lease_leaves_out_are_not_charged_again():
    sites = [f"gateway-{number}" for number in range(300)]
    leader, standby = leader_of(sites, "abcdefgh", 16), controller("standby")
    standby.restore(Checkpoint(name="s", books_id="leader", charged=leader_of(sites, "abcdef", 16).state.charged), 0)
    standby.hear(leader.lease(leader.checkpoint(0), claims=True), 0)
    assert standby.state.total_forwards == 0
    assert report(standby, sites[0], "a", 10**6, 16).requests == 0


def test_a_lease_fits_with_the_most_sites_and_the_longest_names():
    sites = [f"{number:048}" for number in range(MAX_SITES)]
    leader = leader_of(sites, ["e" * 48], 1)
    for site in sites:
        changes.set_drained(leader.state, site, True)
    assert len(encode(leader.lease(leader.checkpoint(0), claims=True))) < 127_000
