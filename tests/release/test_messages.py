"""messages/ holds payloads that the release sent, each named by its topic with `.` for `/`, and maybe a remark."""

import msgspec
import pytest

from tests.release.internals import decode, encode
from tests.release.released import HERE
from tests.release.surface import missing

SAMPLES = sorted((HERE / "messages").glob("*.msgpack"))


def topic_of(sample):
    return sample.stem.partition("+")[0].replace(".", "/")


def test_there_is_a_sample_of_each_kind():
    assert {topic_of(sample).split("/")[3] for sample in SAMPLES} == {"announcement", "report", "plans", "lease"}


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_a_released_message_is_read_whole_and_written_back_under_the_same_keys(sample):
    payload = sample.read_bytes()
    again = encode(decode(topic_of(sample), payload))
    assert missing(msgspec.msgpack.decode(payload), msgspec.msgpack.decode(again)) == []
