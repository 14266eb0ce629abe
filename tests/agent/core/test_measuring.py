"""Arrivals and weights: the agent's arithmetic."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_agent.core.site import Site, SiteMemory
from edgesteer_agent.readings import Reading
from edgesteer_agent.routing import SCALE, whole_weights
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert


@pytest.mark.parametrize(("before", "after"), [(50_000, 30), (20, 400)])
def test_a_restarted_proxys_counter_gives_no_false_rate(before, after):
    fields = {"site": "a", "broker": "mqtt://b", "state_dir": "s", "services": {"s": {"listen": "0.0.0.0:1"}}}
    site = Site(convert(fields, AgentSettings, "test"), "boot", {}, SiteMemory())
    readings = [("one", before - 10), ("one", before), ("two", after), ("two", after + 10)]
    for now, (proxy_epoch, arrivals) in enumerate(readings):
        site.observe(proxy_epoch, {"s": Reading(arrivals)}, now)
    report = site.report({}, 3)
    assert (report.services[0].arrivals, report.interval_s) == (20, 2)


def test_tiny_and_zero_shares_become_valid_weights():
    assert whole_weights({"a": 0.998, "b": 0.002, "c": 0}) == {"a": 9980, "b": 20}
    assert whole_weights({"a": 0}) == {}


@given(st.dictionaries(st.text(max_size=2), st.floats(0, 1), min_size=1).filter(lambda shares: any(shares.values())))
def test_weights_add_up_and_are_within_one_of_their_share(shares):
    weights, whole = whole_weights(shares), sum(shares.values())
    assert sum(weights.values()) == SCALE
    assert all(abs(weights.get(key, 0) - share / whole * SCALE) < 1 for key, share in shares.items())
