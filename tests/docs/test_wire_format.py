"""docs/wire-format.md must be enough to write an agent, so it is held against the messages themselves."""

import json
import re

import msgpack
import pytest
from msgspec import NODEFAULT, inspect

from edgesteer_common.protocol.messages import Announcement, BadMessage, Lease, Plan, Report, decode
from tests.support.manual import ROOT, examples

TOPICS = ("edgesteer/sites/north/report", "edgesteer/sites/north/plans/inspect")


def documented_maps():
    """For each table of keys, whether each key is required."""
    tables = re.findall(
        r"^\| Key \| Type \| Default.*\n((?:\|.*\n)+)", (ROOT / "docs/wire-format.md").read_text(), re.M
    )
    rows = (re.findall(r"^\| `(\w+)` \|[^|]+\|([^|]+)\|", table, re.M) for table in tables)
    return [{key: not default.strip() for key, default in table} for table in rows]


def structs_in(kind):
    if isinstance(kind, inspect.StructType):
        yield kind
    inner = [field.type for field in getattr(kind, "fields", ())] + list(getattr(kind, "types", ()))
    inner += [getattr(kind, name) for name in ("item_type", "value_type", "type") if hasattr(kind, name)]
    for each in inner:
        yield from structs_in(each)


@pytest.mark.parametrize("message", [Announcement, Report, Plan, Lease])
def test_every_map_has_a_table_of_its_keys_and_of_which_are_required(message):
    for struct in structs_in(inspect.type_info(message)):
        keys = {
            field.encode_name: field.default is NODEFAULT and field.default_factory is NODEFAULT
            for field in struct.fields
            if field.encode_name != "version"
        }
        assert keys in documented_maps(), f"no table matches {struct.cls.__name__}"


def test_the_examples_decode():
    report, plan = (
        decode(topic, msgpack.packb(json.loads(text)))
        for topic, text in zip(TOPICS, examples("wire-format.md", "json"), strict=True)
    )
    assert (plan.agent_epoch, plan.report_seq) == (report.agent_epoch, report.seq)


@pytest.mark.parametrize(
    "change",
    [{"seq": 3.0}, {"seq": True}, {"boot": "5F1C"}, {"run": "a.b"}, {"leaving": None}, {"interval_s": float("nan")}],
    ids=str,
)
def test_what_the_page_warns_of_is_refused(change):
    report = json.loads(examples("wire-format.md", "json")[0])
    with pytest.raises(BadMessage, match=next(iter(change))):
        decode(TOPICS[0], msgpack.packb(report | change))
