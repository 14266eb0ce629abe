"""messages/ holds payloads that the release sent, each under its topic with `.` for `/`."""

import msgspec
import pytest

from tests.release.internals import decode, encode
from tests.release.released import HERE

SAMPLES = sorted((HERE / "messages").glob("*.msgpack"))


def missing(old, new, path=""):
    """Where `new` lacks or changes something of `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [at for key in old for at in missing(old[key], new.get(key, "nothing"), f"{path}.{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [at for index, each in enumerate(old) for at in missing(each, new[index], f"{path}[{index}]")]
    return [] if old == new else [f"{path}: {old!r} became {new!r}"]


def test_there_is_a_sample_of_each_kind():
    assert len(SAMPLES) >= 4


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_a_released_message_is_read_whole_and_written_back_under_the_same_keys(sample):
    payload = sample.read_bytes()
    again = encode(decode(sample.stem.replace(".", "/"), payload))
    assert missing(msgspec.msgpack.decode(payload), msgspec.msgpack.decode(again)) == []
