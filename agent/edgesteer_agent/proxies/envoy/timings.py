"""Each request's timing, from the access log that Envoy writes to a pipe. templates/logs.j2 has the fields."""

from collections.abc import Iterator
from contextlib import suppress

from edgesteer_agent.proxies.envoy.outcomes import outcome
from edgesteer_agent.readings import Timing

_INSTANT_S = 0.001  # a body of unknown length that came this soon after its head was whole for our purposes


def parse_timings(text: str) -> Iterator[tuple[str, Timing]]:
    for line in text.split("\n"):
        with suppress(ValueError):  # a mark, or a line that lost its start
            if timing := _timing(line):
                yield timing


def _timing(line: str) -> tuple[str, Timing] | None:
    (began_at, total_ms, body_us, sent_us, head_us, end_us, tries, pool_ms, took_ms, flowing, waiting, length,
     received, sent, words) = line.split(" ", 14)  # fmt: skip
    ended = outcome(words)
    destination = ended.home if waiting == "true" else ended.destination
    if not destination or ended.status == 101:
        return None
    code = 0 if ended.is_broken else ended.status
    body_s = _seconds(body_us)
    is_whole = body_s is not None and (flowing == "-" or body_s < _INSTANT_S)
    upload_s = body_s or 0.0 if is_whole else 0.0
    sent_s = _seconds(sent_us)
    chosen_s = upload_s
    if sent_s and tries != "1":
        chosen_s = max(sent_s - (0 if pool_ms == "-" else int(pool_ms) / 1000), upload_s)
    end_s = max(_seconds(end_us) or (int(total_ms) + 0.5) / 1000, chosen_s)
    head_s = _seconds(head_us) if ended.status else None
    connect_s, answer_s, network_s = 0.0, 0.0, None
    if destination != ended.home and sent_s:
        connect_s = max(sent_s - chosen_s, 0.0)
        if head_s and length != "-":
            answer_s = max(end_s - head_s, 0.0)
        if head_s and is_whole and took_ms != "-":
            network_s = max(head_s - sent_s - float(took_ms) / 1000, 0.0)
    return ended.service, Timing(
        destination,
        float(began_at) + end_s,
        end_s - chosen_s,
        code,
        int(received),
        int(sent),
        upload_s,
        is_whole,
        connect_s,
        answer_s,
        network_s,
        head_s and max(head_s - chosen_s - connect_s, 0.0),
    )


def _seconds(microseconds: str) -> float | None:
    return None if microseconds == "-" else int(microseconds) / 1e6
