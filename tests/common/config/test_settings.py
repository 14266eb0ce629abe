"""Reading the agent's and the controller's settings, as people write and save them."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert, load_settings
from edgesteer_common.errors import UserError
from edgesteer_controller.live.settings import ControllerSettings

AGENT = """site = "Köln"
broker = "mqtt://127.0.0.1:1883"
state_dir = "state/north"

[services."Line 2"]
listen = "0.0.0.0:8101"
peer_listen = "0.0.0.0:9101"
advertise = "north.example:9101"
upstream = "127.0.0.1:7101"
workers = 4
"""
CONTROLLER = """broker = "mqtt://127.0.0.1"
state_dir = "state"
slot = "0,5 s"

[services.inspect]
budget = "900/h"

[[links]]
from = "north"
to = "south"
allow = false
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "settings.toml"
    path.write_bytes(text.encode(encoding))
    return load_settings(path, AgentSettings if "listen" in text.lower() else ControllerSettings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_usual_encoding_line_end_and_letter_case_gives_the_clean_result(tmp_path, encoding):
    untidy = AGENT.replace("\n", "\r\n").replace("workers = 4", 'Workers = "4"').replace("services", "SERVICES")
    assert load(tmp_path, untidy, encoding) == load(tmp_path, AGENT)


def test_a_stray_byte_in_utf8_is_refused_by_line_and_not_misread(tmp_path):
    (tmp_path / "f.toml").write_bytes(AGENT.encode().replace(b"north", b"n\xf6rth", 1))
    with pytest.raises(UserError, match="line 3: the byte 0xf6 is not UTF-8"):
        load_settings(tmp_path / "f.toml", AgentSettings)


def test_values_are_understood_and_paths_start_at_the_file(tmp_path):
    settings = load(tmp_path, CONTROLLER)
    assert (settings.slot, settings.broker.address.port, settings.state_dir) == (0.5, 1883, tmp_path / "state")
    budget = settings.service("inspect").budget
    assert (budget, settings.default_period_s(budget)) == (0.25, 3600)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AGENT.replace("workers", "wokers"), 'services.Line 2.wokers = 4: unknown key; did you mean "workers"?'),
        (AGENT.replace("= 4", "= 0"), "services.Line 2.workers = 0: write a whole number >= 1"),
        (AGENT.replace("= 4", "= true"), "workers = true: write a whole number"),
        (AGENT.replace(":8101", ":81010"), "listen = '0.0.0.0:81010': write host:port"),
        (AGENT.replace("north.example", "x\\nserver evil"), "advertise = 'x\\nserver evil:9101': write host:port"),
        (AGENT.replace("north.example", "0.0.0.0"), "other sites cannot call that"),
        (AGENT.replace("7101", "8101"), "requests would loop"),
        (AGENT.replace('site = "Köln"', ""), "site is missing"),
        (AGENT.replace('"Köln"', "“Köln”"), "line 1, column 8). Replace the curly quotes"),
        ('proxy = "haprox"\n' + AGENT, 'did you mean "haproxy"?'),
        (AGENT + '[services."line 2"]\nlisten = "0.0.0.0:1"', "this name is there twice"),
        (CONTROLLER.replace("900/h", "900"), "services.inspect.budget = '900': write an amount"),
        (CONTROLLER.replace("900/h", "1,000/h"), "1,000 is ambiguous: write 1000 or 1.000"),
        (CONTROLLER.replace("allow = false", "cost = nan"), "links[0].cost = nan: write a finite number"),
        (CONTROLLER.replace("0,5 s", "1ms"), "slot = 0.001 s: use 50ms to 1h"),
        (CONTROLLER + "x = " + "[" * 5000, "nested too deeply"),
        (CONTROLLER + "#" * 5_000_000, "over the limit of 4 MiB"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named_with_its_file_key_value_and_fix(tmp_path, text, message):
    with pytest.raises(UserError) as refusal:
        load(tmp_path, text)
    assert str(refusal.value).startswith(str(tmp_path)) and message in str(refusal.value)


@pytest.mark.parametrize("line", ['broker = "mqtt://me:hunter2@host"', 'broker_password = "hunter2"'])
def test_a_secret_in_the_wrong_place_is_refused_without_being_shown(tmp_path, line):
    with pytest.raises(UserError) as refusal:
        load(tmp_path, line)
    assert "hunter2" not in str(refusal.value)


def keys_of(*kinds):
    return st.sampled_from(sorted({name for kind in kinds for name in kind.__struct_encode_fields__}))


scalars = st.one_of(
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=8),
    st.dates(),
    st.sampled_from(["h:1", "5/s", "9e999s"]),
)
inner_keys = st.sampled_from(["a", "listen", "upstream", "workers", "budget", "budget_period", "v", "from", "to", "ca"])
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(inner_keys, inner, max_size=3)
)


@pytest.mark.parametrize("kind", [AgentSettings, ControllerSettings])
@given(data=st.data())
def test_any_values_give_settings_or_one_line_of_error(kind, data):
    sound = tomllib.loads(AGENT if kind is AgentSettings else CONTROLLER)
    fields = sound | data.draw(st.dictionaries(keys_of(kind), values, max_size=2))
    try:
        assert isinstance(convert(fields, kind, "file"), kind)
    except UserError as error:
        assert str(error).startswith("file: ") and "\n" not in str(error)


@given(st.binary(max_size=60) | st.text(max_size=60).map(str.encode))
def test_any_bytes_give_an_error_and_no_crash(tmp_path, data):
    (tmp_path / "f.toml").write_bytes(data)
    with pytest.raises(UserError):
        load_settings(tmp_path / "f.toml", AgentSettings)
