import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_common.protocol.inbox import Inbox
from edgesteer_common.protocol.messages import BadMessage, Plan, Report, decode, encode

# Version 1 as it is on the wire, with only the keys that it requires. Every later release must read these.
SERVICE = {"name": "Line 2", "arrivals": 7, "health": "up"}
REPORT = {"version": 1, "site": "Köln", "boot": "b", "seq": 1, "run": "r", "interval_s": 1.0, "services": [SERVICE]}
PLAN = {"version": 1, "site": "a", "service": "s", "controller": "c", "term": 1, "seq": 2, "boot": "b"}
PLAN |= {"report_seq": 1, "slot_s": 1.0, "ttl_s": 6.0}
REPORTS, PLANS = "edgesteer/sites/k_c3_b6ln/report", "edgesteer/sites/a/plans/s"
pack = msgspec.msgpack.encode


def with_service(**changes):
    return pack(REPORT | {"services": [SERVICE | changes]})


def test_version_one_is_read_and_unknown_keys_are_ignored():
    report = decode(REPORTS, pack(REPORT | {"news": [1], "services": [SERVICE | {"more": {}}]}))
    assert (report.site, report.services[0].arrivals) == ("Köln", 7)
    plan = decode(PLANS, pack(PLAN | {"peers": {"b": {"address": "B:1", "share": 1, "reserve": 0.5, "new": 0}}}))
    assert (plan.local_share, plan.guard, plan.peers["b"].address) == (1, None, "b:1")
    assert [decode(message.topic(), encode(message)) for message in (report, plan)] == [report, plan]


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        (REPORTS, pack(REPORT)[:-3], "malformed"),
        (REPORTS, pack(REPORT | {"padding": "x" * 600_000}), "oversized"),
        (REPORTS, b"\x81\xa1x" + b"\x91" * 400_000 + b"\0", "malformed"),
        (REPORTS, b"\x81\xa8services\xdd\xff\xff\xff\xff", "malformed"),
        (REPORTS, pack(REPORT | {"version": 2}), "unknown_version"),
        (REPORTS, pack(REPORT | {"site": "other"}), "wrong_sender"),
        (REPORTS, pack(REPORT | {"interval_s": 0}), "malformed"),
        (REPORTS, with_service(arrivals="7"), "malformed"),
        (REPORTS, with_service(arrivals=-1), "malformed"),
        (REPORTS, with_service(arrivals=2**60), "malformed"),
        (REPORTS, with_service(capacity_rps=float("nan")), "malformed"),
        (REPORTS, with_service(capacity_rps=float("inf")), "malformed"),
        (REPORTS, with_service(address="h:1;shutdown frontend x"), "malformed"),
        (REPORTS, with_service(name="a\nb"), "malformed"),
        (REPORTS, with_service(totals={"a\n": {}}), "malformed"),
        (PLANS, pack(PLAN | {"site": "b"}), "wrong_sender"),
        (PLANS, pack(PLAN | {"stay": 1.5}), "malformed"),
        ("edgesteer/other", pack(PLAN), "unknown_topic"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_dropped_and_counted(topic, payload, reason):
    inbox = Inbox()
    inbox.put(topic, payload)
    assert (inbox.take(0), inbox.dropped) == ([], {reason: 1})


@given(st.data())
def test_damage_gives_a_message_or_a_clean_refusal(data):
    topic, good = data.draw(st.sampled_from([(REPORTS, pack(REPORT)), (PLANS, pack(PLAN))]))
    at = data.draw(st.integers(0, len(good)))
    payload = good[:at] + data.draw(st.binary(max_size=6)) + good[at + data.draw(st.integers(0, 6)) :]
    try:
        assert isinstance(decode(topic, payload), Report | Plan)
    except BadMessage as error:
        assert error.reason in ("malformed", "wrong_sender", "unknown_version")


def test_a_flood_is_bounded_logged_once_and_harms_no_other_topic(caplog):
    inbox = Inbox()
    inbox.put(PLANS, pack(PLAN))
    for seq in range(5000):
        inbox.put(REPORTS, pack(REPORT | {"seq": seq}))
    assert [message.seq for message in inbox.take(0)] == [2, *range(4992, 5000)]
    assert (inbox.dropped, len(caplog.messages)) == ({"flood": 4992}, 1)
