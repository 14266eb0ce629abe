import math

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_common.errors import UserError
from edgesteer_controller.budget import Pacer, PacerState

VERSION_1 = (
    b'{"version":1,"books":{"budget_per_slot":10.0,"elapsed_slots":3.0,"spent":27.0,"backlog":2.0,'
    b'"spans":[[1.0,12.0],[2.0,15.0]]},"demand":{"centre":1.5,"last":[],"recent":{"spends":[],"weight":0.0},'
    b'"usual":{"spends":[],"weight":0.0},"most_least":0.0},"calibration":{"factor":2.0,"unexplained":0.0,'
    b'"measured":20.0,"estimated":10.0,"estimates":[5.0,5.0,5.0]},"level":1.5,"stride":0.125,"turn":3}'
)


def spend_at(price):
    return 40 / (1 + price)


def drive(pacer, slots, estimate=spend_at):
    prices = []
    for _ in range(slots):
        prices.append(pacer.choose(estimate))
        pacer.charge(estimate(prices[-1]))
    return prices


def test_a_number_for_v_gives_the_papers_rule():
    pacer, prices = Pacer(10, 3, v=4), []
    for cost in (30, 12, 0, 0, 0, 14, 0):
        prices.append(pacer.choose(spend_at))
        pacer.charge(cost)
    assert prices == [backlog / 4 for backlog in (0, 20, 22, 12, 2, 0, 4)]


@pytest.mark.parametrize("rolling", [True, False])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_auto_finds_the_price_that_spends_the_budget_in_any_units(rolling, unit):
    pacer = Pacer(10 * unit, 50, rolling=rolling)
    prices = drive(pacer, 40, lambda price: unit * spend_at(price * unit))
    assert prices[-1] * unit == pytest.approx(3, rel=0.06)


@pytest.mark.parametrize("budget", [None, 41])
def test_a_budget_that_does_not_bind_has_no_price(budget):
    assert set(drive(Pacer(budget, 20), 30)) == {0}


@pytest.mark.parametrize("probes", [2, 3, 30])
def test_a_budget_that_cannot_be_met_is_reported_with_the_least_that_can(probes):
    pacer = Pacer(10, 20, probes=probes, max_price=1e6)
    prices = drive(pacer, 50, lambda price: 15 + spend_at(price))
    assert (prices[-1], pacer.can_be_met) == (1e6, False)
    assert pacer.least_per_slot == pytest.approx(15, rel=0.02)
    assert pacer.projection == pytest.approx(15 * 20, rel=0.02)
    drive(pacer, 50)
    assert pacer.can_be_met


def test_spend_that_no_estimate_foresees_drives_the_price_to_its_limit():
    pacer = Pacer(10, 20, max_price=100)
    for _ in range(30):
        price = pacer.choose(lambda _: 0)
        pacer.charge(30)
    assert (price, pacer.can_be_met) == (100, False)


def test_an_outage_is_charged_once_and_split_between_the_periods_that_it_spans():
    pacer = Pacer(10, 100)
    pacer.charge(50, slots=10.5)
    assert (pacer.spent, pacer.slots_left, pacer.projection) == pytest.approx((50, 89.5, 50 / 10.5 * 100))
    pacer.charge(4190, slots=209.5)
    assert (pacer.spent, pacer.slots_left, pacer.backlog) == pytest.approx((400, 80, 2095))


def test_fractions_of_slots_end_a_period_on_time():
    pacer = Pacer(10, 1)
    for _ in range(10):
        pacer.charge(1, slots=0.1)
    assert (pacer.spent, pacer.slots_left) == pytest.approx((0, 1), abs=1e-6)


def test_a_restored_pacer_goes_on_exactly_as_the_first_would():
    first = Pacer(10, 30)
    drive(first, 300)
    saved = msgspec.msgpack.encode(first.state)
    assert len(saved) < 7000
    assert drive(Pacer(10, 30, state=msgspec.msgpack.decode(saved, type=PacerState)), 20) == drive(first, 20)


@pytest.mark.parametrize(("budget", "period"), [(20, 40), (2, 40), (10, 10), (10, 2_600_000)])
def test_a_saved_state_serves_a_new_budget_or_period(budget, period):
    old = Pacer(10, 40)
    drive(old, 55)
    new = Pacer(budget, period, state=old.state)
    assert new.spent == pytest.approx(10 * (15 % period), rel=0.05)
    assert spend_at(drive(new, 120)[-1]) == pytest.approx(budget, rel=0.15)


@pytest.mark.parametrize(("budget", "period"), [(0, 100), (10, 2), (None, 100)])
def test_a_brief_change_of_budget_or_period_leaves_no_more_room_than_before(budget, period):
    first = Pacer(10, 100)
    first.charge(900, slots=30)
    meanwhile = Pacer(budget, period, state=first.state)
    for _ in range(5):
        meanwhile.charge(0)
    assert Pacer(10, 100, state=meanwhile.state, late_slots=0).room() == pytest.approx(100)


def test_a_version_1_state_opens_and_a_newer_one_is_refused():
    pacer = Pacer(10, 10, state=msgspec.json.decode(VERSION_1, type=PacerState))
    assert (pacer.spent, pacer.slots_left, pacer.backlog) == (27, 7, 2)
    assert 2 * spend_at(pacer.choose(spend_at)) == pytest.approx(10, rel=0.1)
    with pytest.raises(UserError, match="version 2"):
        Pacer(10, 10, state=PacerState(version=2))


AMOUNTS = st.sampled_from([0, 1e-9, 0.3, 1, 7, 1e4, 1e15, math.inf, math.nan, -1])


@given(
    st.sampled_from([0, 1e-6, 10]),
    st.sampled_from([0.5, 1, 10, 2.6e6]),
    st.sampled_from([2, 3, 30]),
    st.booleans(),
    st.lists(st.tuples(AMOUNTS, AMOUNTS, AMOUNTS, AMOUNTS), max_size=40),
)
def test_no_input_breaks_the_limits_on_price_probes_or_state(budget, period, probes, rolling, steps):
    pacer = Pacer(budget, period, probes=probes, max_price=1e9, rolling=rolling)
    for cheap, dear, cost, slots in steps:
        asked = []

        def estimate(price, asked=asked, cheap=cheap, dear=dear):
            asked.append(price)
            return cheap if price < 5 else dear

        assert 0 <= pacer.choose(estimate) <= 1e9
        assert len(asked) <= probes
        pacer.charge(cost, slots)
        assert math.isfinite(pacer.projection)
        assert msgspec.msgpack.decode(msgspec.msgpack.encode(pacer.state), type=PacerState) == pacer.state
