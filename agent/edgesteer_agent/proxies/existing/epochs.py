"""Keeps each forward counted once, however the operator's HAProxy is reloaded."""

import re
import secrets
from collections.abc import Mapping

import msgspec

from edgesteer_agent.proxies.haproxy.runtime_api import Row, number
from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Reading

Readings = Mapping[str, Reading]


class Takeover(msgspec.Struct):
    """`process` names one life of HAProxy. `found` has the operator's weights, for each backend that is steered.

    `history` has what HAProxy had counted before this epoch, by service and destination.
    """

    process: str = ""
    proxy_epoch: str = msgspec.field(name="run", default="")
    found: dict[str, dict[str, int]] = {}
    history: dict[str, dict[str, Counts]] = {}

    def begin_epoch(self, history: Readings) -> None:
        self.proxy_epoch = secrets.token_hex(8)
        self.history = {service: dict(reading.counts) for service, reading in history.items()}

    def leave_out_history(self, service: str, reading: Reading) -> None:
        for destination, counts in self.history.get(service, {}).items():
            if destination in reading.counts:
                reading.counts[destination] = Counts(*(max(n, 0) for n in reading.counts[destination].minus(counts)))
                place = LOCAL if destination == INBOUND else destination
                reading.answers[place] = max(reading.answers[place] - counts.requests, 0)


def process_of(info: str) -> str:
    return "-".join(re.findall(r"^(?:Pid|Start_time_sec): (\d+)", info, re.MULTILINE))


def has_loaded_counters(rows: Mapping[tuple[str, str], Row], later_info: str) -> bool:
    """With a `stats-file`, frontends, backends or servers count more requests than the process has had."""
    own = sum(map(int, re.findall(r"^CumReq: (\d+)", later_info, re.MULTILINE)))
    counted = dict.fromkeys("012", 0)
    for row in rows.values():
        if row["type"] in counted:
            retries = number(row, "wretr", "wredis") if row["type"] == "2" else 0
            counted[row["type"]] += number(row, "stot") - retries
    return max(counted.values()) > own


def goes_on(before: Readings, now: Readings) -> bool:
    """Whether the counters that both have are no lower now."""
    pairs = [(reading, now[service]) for service, reading in before.items() if service in now]
    return all(
        new.arrivals >= old.arrivals
        and all(new.counts.get(key, at).bytes >= at.bytes for key, at in old.counts.items())
        for old, new in pairs
    )
