"""Each request's timing, from the access log that Envoy writes to a pipe. templates/logs.j2 has the fields."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from edgesteer_agent.proxies.envoy.outcomes import outcome
from edgesteer_agent.readings import Timing

# A body of unknown length, as gRPC's are, is whole if it came at once, or in this share of the wait for the head.
_INSTANT_S, _INSTANT_SHARE = 0.001, 0.1


class _Line(NamedTuple):
    """Microseconds are from the request's first byte. A missing field is a dash."""

    began_at: str
    total_ms: str
    body_us: str
    sent_us: str
    head_us: str
    end_us: str
    tries: str
    pool_ms: str
    took_ms: str
    is_flowing: str
    paced_ms: str
    is_waiting: str
    length: str
    received: str
    sent: str
    outcome: str


def parse_timings(text: str) -> Iterator[tuple[str, Timing]]:
    for line in text.split("\n"):
        with suppress(TypeError, ValueError):  # a mark, or a line that lost its start
            if timing := _timing(_Line._make(line.split(" ", len(_Line._fields) - 1))):
                yield timing


def _timing(line: _Line) -> tuple[str, Timing] | None:
    ended = outcome(line.outcome)
    destination = ended.home if line.is_waiting == "true" else ended.destination
    if not destination or ended.status == 101:
        return None
    head_s = _seconds(line.head_us) if ended.status else None
    is_whole, upload_s = _upload(line, head_s)
    chosen_s = upload_s if is_whole else 0.0
    if line.tries != "1" and (sent_s := _seconds(line.sent_us)):
        chosen_s = max(sent_s - (_seconds(line.pool_ms, 1e3) or 0.0), chosen_s)
    end_s = max(_seconds(line.end_us) or (int(line.total_ms) + 0.5) / 1000, chosen_s)
    return ended.service, Timing(
        destination,
        float(line.began_at) + end_s,
        end_s - chosen_s,
        0 if ended.is_broken else ended.status,
        int(line.received),
        int(line.sent),
        upload_s,
        is_whole,
        *((0.0, 0.0, None) if destination == ended.home else _link_times(line, chosen_s, head_s, end_s, is_whole)),
        head_s and max(head_s - chosen_s, 0.0),
    )


def _upload(line: _Line, head_s: float | None) -> tuple[bool, float]:
    """Whether the body was whole, and how long it took, or else how long its start did."""
    body_s = _seconds(line.body_us)
    if body_s is not None and (line.is_flowing == "-" or body_s < max(_INSTANT_S, _INSTANT_SHARE * (head_s or 0.0))):
        return True, body_s
    return False, _seconds(line.paced_ms, 1e3) or 0.0


def _link_times(
    line: _Line, chosen_s: float, head_s: float | None, end_s: float, is_whole: bool
) -> tuple[float, float, float | None]:
    """`connect_s`, `answer_s` and `network_s`."""
    sent_s, took_s = max(_seconds(line.sent_us) or 0.0, chosen_s), _seconds(line.took_ms, 1e3)
    answer_s = max(end_s - head_s, 0.0) if head_s and line.length != "-" else 0.0
    network_s = max(head_s - sent_s - took_s, 0.0) if head_s and is_whole and took_s is not None else None
    return sent_s - chosen_s, answer_s, network_s


def _seconds(field: str, per_second: float = 1e6) -> float | None:
    return None if field == "-" else float(field) / per_second
