"""Whatever valid reports say, every slot ends in valid plans."""

from hypothesis import given
from hypothesis import strategies as st

from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.messages import Link, Plan, Report, ServiceReport, Totals, decode, encode
from edgesteer_controller.live.core import Core
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import unpack

SITES = st.sampled_from("abcd")
counts = st.sampled_from([0, 1, 500, 2**62])
parts = st.builds(
    ServiceReport,
    name=st.just("s"),
    arrivals=st.sampled_from([0, 1, 100, 10**7]),
    health=st.sampled_from(["up", "up", "up", "down", "failing", "absent"]),
    address=st.sampled_from(["h:1", "h:1", None]),
    workers=st.sampled_from([0, 1, 4, 4096]),
    capacity_rps=st.sampled_from([None, 0, 5e-324, 0.01, 100, 1e7]),
    in_flight=counts,
    totals=st.dictionaries(SITES, st.builds(Totals, counts, counts, counts, counts, st.sampled_from([0, 1e18]))),
    links=st.dictionaries(SITES, st.builds(Link, st.booleans(), st.sampled_from([None, 0, 0.02, 60]))),
)
services = st.fixed_dictionaries(
    {},
    optional={
        "budget": st.sampled_from(["0/s", "10/s"]),
        "forward_cost": st.sampled_from([0, 1e-9, 1e12]),
        "cost_per_byte": st.just(1e12),
        "over_budget": st.just("reject"),
        "guard": st.just(False),
        "v": st.just(1e-9),
    },
)
LINKS = [{"from": "a", "to": "b", "allow": False}, {"from": "c", "to": "d", "bandwidth_bps": 1}]


@given(services, st.lists(st.dictionaries(SITES, parts, min_size=2), min_size=3, max_size=5))
def test_extreme_reports_never_spoil_a_slot_the_checkpoint_or_a_bar(service, slots):
    fields = {"broker": "mqtt://b", "state_dir": "s", "services": {"s": service}, "links": LINKS}
    core = Core(convert(fields, ControllerSettings, "test"), "me", {}, 0)
    for now, reported in enumerate(slots, start=2):
        for site, part in reported.items():
            core.receive(
                Report(site=site, agent_epoch="b", seq=now, proxy_epoch="r", interval_s=1, services=[part]), now
            )
        outcome = core.services["s"].tick(True, 1.0, now)
        assert unpack(outcome.checkpoint).seq == now - 1
        messages = [decode(message.topic(), encode(message)) for message in outcome.messages]
        plans = {plan.site: plan for plan in messages if isinstance(plan, Plan)}
        assert plans.keys() >= reported.keys()
        assert "a" not in plans or "b" not in plans["a"].peers


def test_sites_past_the_limit_are_refused_at_once():
    core = Core(convert({"broker": "mqtt://b", "state_dir": "s"}, ControllerSettings, "test"), "me", {}, 0)
    for number in range(1005):
        core.receive(Report(site=f"s{number}", agent_epoch="b", seq=1, proxy_epoch="r", interval_s=1, services=[]), 0)
    assert core.dropped == {"too_many_sites": 5}


def report_of(site, service, seq):
    part = ServiceReport(name=service, arrivals=1, health="up", workers=1)
    return Report(site=site, agent_epoch="b", seq=seq, proxy_epoch="r", interval_s=1, services=[part])


def test_a_service_that_no_site_has_any_more_rests_with_its_state():
    core = Core(convert({"broker": "mqtt://b", "state_dir": "s"}, ControllerSettings, "test"), "me", {}, 0)
    for now, service in enumerate(["old"] * 4 + ["new"] * 2, start=1):
        core.receive(report_of("a", service, now), now)
        ticked = dict(core.tick(True, now))
    assert (list(ticked), core.services["old"].view) == (["new"], None)
    assert core.services["old"].state.seq > 0


def test_a_misspelt_site_in_a_bar_is_logged_once(caplog):
    fields = {"broker": "mqtt://b", "state_dir": "s", "links": [{"from": "Nrth", "to": "north", "allow": False}]}
    core = Core(convert(fields, ControllerSettings, "test"), "me", {}, 0)
    for now in range(1, 40):
        core.receive(report_of("north", "s", now), now)
        list(core.tick(True, now))
    assert caplog.text.count("links: no site reports a 'Nrth'; did you mean \"north\"?") == 1
