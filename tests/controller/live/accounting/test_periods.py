"""Fixed periods follow the calendar, and none is granted twice."""

import tomllib
from datetime import datetime

import pytest

from edgesteer_common.config.settings import convert
from edgesteer_common.errors import UserError
from edgesteer_controller.live.accounting.spending import Spending
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.checkpoint import Checkpoint, pack, unpack

HOUR_S, DAY_S = 3600, 86400
MONTHLY = 'budget = "3000/month"\nbudget_start = 2026-01-01T00:00:00+01:00\n'
BERLIN = 'budget_zone = "europe/berlin"\n'


def settings(text):
    fields = {"broker": "mqtt://b", "state_dir": "s", "services": {"s": tomllib.loads(text)}}
    return convert(fields, ControllerSettings, "test")


class Books:
    """Each charge is followed by a restart."""

    def __init__(self, text=MONTHLY):
        self.settings, self.state = settings(text), Checkpoint(name="s", books_id="books")

    def at(self, time, cost=0, elapsed_s=1):
        unix_s = datetime.fromisoformat(time).timestamp()
        Spending(self.settings, "s", self.state).charge(cost, elapsed_s, unix_s)
        self.state = unpack(pack(self.state))
        return Spending(self.settings, "s", self.state).view(0)


@pytest.mark.parametrize(
    ("text", "time", "length_s", "left_s", "amount"),
    [
        (MONTHLY, "2026-02-28T00:00+01:00", 28 * DAY_S, DAY_S, 3000),
        (MONTHLY, "2028-02-28T00:00+01:00", 29 * DAY_S, 2 * DAY_S, 3000),
        (MONTHLY, "2025-12-01T00:00+01:00", 31 * DAY_S, 31 * DAY_S, 3000),
        (MONTHLY, "2026-03-31T23:00+02:00", 31 * DAY_S, 2 * HOUR_S, 3000),
        (MONTHLY + BERLIN, "2026-03-31T23:00+02:00", 31 * DAY_S - HOUR_S, HOUR_S, 3000),
        (MONTHLY.replace("01-01", "01-31"), "2026-02-28T00:00+01:00", 31 * DAY_S, 31 * DAY_S, 3000),
        (MONTHLY + 'budget_period = "3month"', "2026-03-31T00:00+01:00", 90 * DAY_S, DAY_S, 9000),
        (MONTHLY + 'budget_period = "1day"', "2026-01-05T12:00+01:00", DAY_S, DAY_S / 2, 3000 / 31),
        (MONTHLY.replace("month", "day") + BERLIN, "2026-10-25T00:00+02:00", 25 * HOUR_S, 25 * HOUR_S, 3000),
        (MONTHLY.replace("month", "h") + BERLIN, "2026-10-25T02:30+01:00", HOUR_S, HOUR_S / 2, 3000),
        (
            MONTHLY.replace("month", "day") + 'budget_period = "month"',
            "2026-02-28T00:00+01:00",
            28 * DAY_S,
            DAY_S,
            84e3,
        ),
        ('budget = "7/day"\nbudget_start = 2026-01-01\n' + BERLIN, "2026-07-01T23:00+02:00", DAY_S, HOUR_S, 7),
    ],
)
def test_a_period_follows_the_calendar_and_has_the_amount_that_was_written(text, time, length_s, left_s, amount):
    view = Books(text).at(time)
    assert (view.period_s, view.period_left_s, view.per_s * view.period_s) == pytest.approx((length_s, left_s, amount))


def test_a_new_month_starts_afresh_and_an_outage_is_split_between_the_two():
    books = Books()
    assert books.at("2026-01-31T21:00+01:00", 2000).spent == 2000
    assert books.at("2026-02-01T01:00+01:00", 400, 4 * HOUR_S).spent == pytest.approx(100)


@pytest.mark.parametrize(
    "wrong", ["1970-01-01T00:00Z", "2026-01-31T22:00Z", "2026-01-31T23:00Z", "2026-01-10T00:00Z", "2036-05-01T00:00Z"]
)
def test_a_clock_that_steps_away_and_back_grants_nothing_anew(wrong):
    books = Books()
    books.at("2026-02-01T05:00Z", 2000, HOUR_S)
    for _ in range(5):
        books.at(wrong, 10)
    assert books.at("2026-02-01T05:01Z").spent == pytest.approx(2050)


def test_a_month_is_not_granted_again_after_a_wrong_clock_made_an_outage_seem_long():
    books = Books()
    books.at("2026-02-10T00:00Z", 2000)
    books.at("2026-06-10T00:00Z", 0, 120 * DAY_S)
    assert books.at("2026-02-10T00:10Z").spent == 2000


def test_while_the_clock_shows_1970_the_month_ends_by_reckoning():
    books = Books()
    books.at("2026-01-31T22:00+01:00", 2000)
    assert books.at("1970-01-01T00:00Z", 0, HOUR_S).period_left_s == HOUR_S
    assert books.at("1970-01-01T01:00Z", 0, HOUR_S + 1).spent == 0


def test_books_that_begin_in_1970_roll_and_then_charge_the_month_with_what_they_spent():
    books = Books()
    assert books.at("1970-01-01T00:00Z", 700, HOUR_S).period_s == 30 * DAY_S
    view = books.at("2026-02-10T00:00Z")
    assert (view.period_s, view.spent) == (28 * DAY_S, 700)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('budget_start = "soon"', "services.s.budget_start = 'soon': write a date"),
        ("budget_start = 07:30:00", "write a date"),
        ("budget_start = 0001-01-01", "between 1971 and 2200"),
        (MONTHLY + 'budget_zone = "Europe/Viena"', 'such as "Europe/Vienna"'),
        (BERLIN, "it is the zone of budget_start"),
    ],
)
def test_a_bad_start_or_zone_is_refused_with_the_fix(text, message):
    with pytest.raises(UserError, match=message):
        settings(text)


def test_a_rolling_budget_that_is_lowered_below_the_last_periods_spend_is_shown_as_used_up():
    books = Books('budget = "3000/h"')
    assert not books.at("2026-02-10T00:00Z", 2000, HOUR_S).over
    books.settings = settings('budget = "1000/h"')
    assert books.at("2026-02-10T00:01Z", 0, 60).over
    assert not books.at("2026-02-10T00:40Z", 0, 39 * 60).over
