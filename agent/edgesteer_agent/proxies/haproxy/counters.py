"""Turns HAProxy's statistics, and the table that each service keeps, into `Stats`.

The table counts what the statistics do not tell apart. Its keys are:

    inbound, aside      other sites' requests, and those for local paths. gpc0 has those that no replica took, and
                        gpc1 the answers
    home, away, SERVER  tunnels
    WHOSE-refused       requests that were answered 503 and reached no service
    WHOSE-faults        gRPC answers whose status is a server's fault
    WHOSE-abandoned     requests that the agent ended since their senders had hung up, which is no server's fault
    devices-cut         the same in mid-answer, which HAProxy 3 counts as a 500 that a device got
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

from edgesteer_agent.proxies.haproxy.runtime_api import (
    FINAL_ANSWERS,
    Row,
    number,
    server_counts,
    server_is_up,
    unanswered,
)
from edgesteer_agent.proxies.managed.dialect import Stats
from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.readings import INBOUND, LOCAL, Counts
from edgesteer_agent.settings.upstream import MAX_REPLICAS

Rows = Mapping[tuple[str, str], Row]
Table = defaultdict[str, Counter[str]]

_REPLICAS = [f"replica{number}" for number in range(1, MAX_REPLICAS + 1)]


def parse_table(reply: str) -> Table:
    table: Table = defaultdict(Counter)
    for key, rest in re.findall(r"key=(\S+) (.*)", reply):
        table[key].update({name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", rest)})
    return table


def services_in(rows: Rows) -> list[str]:
    return [proxy.removesuffix("-home") for proxy, kind in rows if kind == "BACKEND" and proxy.endswith("-home")]


def replicas_in(service: str, rows: Rows) -> dict[str, Row]:
    return {name: row for name in _REPLICAS if (row := rows.get((f"{service}-home", name)))}


def replicas_up(service: str, rows: Rows) -> dict[str, bool]:
    """Of those that have an address, as the config's `service_up` judges them."""
    has_relay = (f"{service}-relay", "BACKEND") in rows
    return {
        name: server_is_up(rows[f"{service}-check", name]) or (not has_relay and number(row, "scur") > 0)
        for name, row in replicas_in(service, rows).items()
        if not row["status"].startswith("MAINT")
    }


def service_stats(service: str, rows: Rows, table: Table) -> Stats:
    devices, aside, turned_away = rows[f"{service}-devices", "FRONTEND"], table["aside"], table["aside-refused"]
    faults = sum(_faults(table, whose).errors for whose in ("own", *SERVER_SLOTS))
    not_failed = aside["http_fail_cnt"] + turned_away["conn_cnt"] + table["devices-cut"]["conn_cnt"]
    stats = Stats(
        arrivals=number(devices, "req_tot") - aside["conn_cnt"] - turned_away["conn_cnt"],
        failed=number(devices, "hrsp_5xx") + faults - not_failed,
    )
    _add_home(stats, service, rows, table)
    if up := replicas_up(service, rows):
        stats.up[LOCAL] = stats.up[INBOUND] = any(up.values())
    for slot in SERVER_SLOTS:
        twins = [row for name in (slot, f"{slot}-h2") if (row := rows.get((f"{service}-away", name)))]
        _add_peer(stats, slot, twins, table)
    return stats


def unanswered_by_place(rows: Rows) -> Counter[tuple[str, str]]:
    found: Counter[tuple[str, str]] = Counter()
    for (backend, server), row in rows.items():
        service, _, role = backend.rpartition("-")
        if role in ("home", "away") and server.startswith(("replica", "peer")):
            place = LOCAL if role == "home" else server.removesuffix("-h2")
            found[service, place] += unanswered(row, _requests_ended(row))
    return found


def _add_home(stats: Stats, service: str, rows: Rows, table: Table) -> None:
    """All requests share the replicas' servers, so that they share the cap. This site's are what the table leaves."""
    backend, again = (rows[f"{service}-home", name] for name in ("BACKEND", "again"))
    replicas = list(replicas_in(service, rows).values())
    both = _ended(replicas).minus(_tracked(table["aside"])).plus(_faults(table, "own")).plus(_faults(table, "inbound"))
    inbound = _tracked(table["inbound"]).plus(_faults(table, "inbound"))
    # The table also takes an answer that its sender left for an error.
    stats.counts[INBOUND] = inbound._replace(errors=max(min(inbound.errors, both.errors), 0))
    stats.counts[LOCAL] = both.minus(stats.counts[INBOUND])
    no_work = number(again, "scur") + table["home"]["conn_cur"] + table["aside"]["conn_cur"]
    stats.in_flight[LOCAL] = max(number(backend, "scur") - no_work, 0)
    stats.answers[LOCAL] = _total(replicas, *FINAL_ANSWERS) - table["aside"]["gpc1"]


def _add_peer(stats: Stats, slot: str, twins: list[Row], table: Table) -> None:
    """A forward counts once its answer begins, or once it has ended with none."""
    tunnels, refused = table[slot], table[f"{slot}-refused"]["conn_cnt"]
    answers, ended = _total(twins, *FINAL_ANSWERS), _ended(twins)
    requests = max(ended.requests, answers + tunnels["conn_cnt"]) - refused
    stats.counts[slot] = ended._replace(requests=requests).plus(_faults(table, slot))
    stats.in_flight[slot] = max(_total(twins, "scur") - tunnels["conn_cur"], 0)
    stats.answers[slot] = answers - refused
    if not twins[0]["status"].startswith("MAINT"):
        stats.up[slot] = server_is_up(twins[0])


def _total(servers: list[Row], *columns: str) -> int:
    return sum(number(row, *columns) for row in servers)


def _ended(servers: list[Row]) -> Counts:
    return reduce(Counts.plus, (server_counts(row, _requests_ended(row)) for row in servers))


def _requests_ended(server: Row) -> int:
    """Attempts, less those that go on and those that were refused."""
    return number(server, "stot") - number(server, "scur", "wredis", "econ")


def _tracked(entry: Counter[str]) -> Counts:
    return Counts(
        entry["conn_cnt"] - entry["conn_cur"] - entry["gpc0"],
        entry["bytes_in_cnt"] + entry["bytes_out_cnt"],
        entry["http_fail_cnt"] - entry["gpc0"],
    )


def _faults(table: Table, whose: str) -> Counts:
    """What to add to HAProxy's own count of errors."""
    return Counts(errors=table[f"{whose}-faults"]["conn_cnt"] - table[f"{whose}-abandoned"]["conn_cnt"])


def never_lower(stats: Stats, before: Stats) -> Stats:
    """Statistics and table are read a moment apart, so a count made from both may dip for that moment."""
    return replace(
        stats,
        arrivals=max(stats.arrivals, before.arrivals),
        failed=max(stats.failed, before.failed),
        counts={key: Counts(*map(max, now, before.counts.get(key, Counts()))) for key, now in stats.counts.items()},
        answers={key: max(now, before.answers.get(key, 0)) for key, now in stats.answers.items()},
    )
