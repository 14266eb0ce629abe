"""Service time, arrivals and weights: the agent's arithmetic."""

import heapq
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_agent.capacity.curve import ServiceCurve
from edgesteer_agent.core.site import Site, SiteMemory
from edgesteer_agent.readings import LOCAL, Reading, Timing
from edgesteer_agent.routing import SCALE, whole_weights
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert


def feed(source, rate_rps, service_s, seconds, start=0.0):
    """Poisson arrivals at four workers, reported each half second."""
    rng, free_at, now, timings = random.Random(1), [0.0] * 4, 0.0, []
    while (now := now + rng.expovariate(rate_rps)) < seconds:
        ended_at = max(now, free_at[0]) + rng.uniform(0.5, 1.5) * service_s
        heapq.heapreplace(free_at, ended_at)
        timings.append(Timing(LOCAL, start + ended_at, ended_at - now))
    for half in range(2 * seconds):
        batch = [timing for timing in timings if int(2 * (timing.ended_at - start)) == half]
        source.observe(batch, len(batch), 0, half / 2)


@pytest.mark.parametrize("rate_rps", [5, 100, 190, 400])
def test_capacity_is_learned_while_idle_busy_or_overloaded(rate_rps):
    source = ServiceCurve(4)
    assert source.capacity().rps is None
    feed(source, rate_rps, 0.02, 10)
    assert source.capacity().rps == pytest.approx(200, rel=0.1)


def test_a_service_that_slows_down_is_noticed_though_the_clock_steps_back():
    source = ServiceCurve(4)
    feed(source, 50, 0.02, 10, start=1e9)
    feed(source, 50, 0.06, 2)
    assert source.capacity().rps == pytest.approx(67, rel=0.15)


def test_quick_errors_never_look_like_capacity():
    source = ServiceCurve(4)
    feed(source, 50, 0.02, 4)
    for second in range(5, 12):
        source.observe([Timing(LOCAL, second + n / 100, 0.001, 503) for n in range(100)], 100, 100, second)
    assert source.capacity().rps == pytest.approx(200, rel=0.1)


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
