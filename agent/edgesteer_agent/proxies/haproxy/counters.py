"""Turns HAProxy's statistics, and the table that each service keeps, into `Stats`."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping

from edgesteer_agent.proxies.haproxy.runtime_api import Row, number, server_counts, server_is_up
from edgesteer_agent.proxies.managed.dialect import Stats
from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.readings import INBOUND, LOCAL, Counts

Rows = Mapping[tuple[str, str], Row]
Table = defaultdict[str, Counter[str]]
"""By key: `inbound` for other sites' requests; `home`, `away` and each server slot for tunnels; `SLOT-refused`."""

_FINAL_ANSWERS = ("hrsp_2xx", "hrsp_3xx", "hrsp_4xx", "hrsp_5xx", "hrsp_other")


def parse_table(reply: str) -> Table:
    table: Table = defaultdict(Counter)
    for key, rest in re.findall(r"key=(\S+) (.*)", reply):
        table[key].update({name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", rest)})
    return table


def service_stats(service: str, rows: Rows, table: Table, has_health_path: bool) -> Stats:
    devices = rows[f"{service}-devices", "FRONTEND"]
    stats = Stats(number(devices, "req_tot"), number(devices, "hrsp_5xx"))
    _add_home(stats, service, rows, table)
    is_busy = not has_health_path and number(rows[f"{service}-home", "service"], "scur") > 0
    if not rows[f"{service}-home", "service"]["status"].startswith("MAINT"):
        stats.up[LOCAL] = stats.up[INBOUND] = is_busy or server_is_up(rows[f"{service}-check", "service"])
    for server in SERVER_SLOTS:
        _add_peer(stats, server, rows[f"{service}-away", server], table)
    return stats


def _add_home(stats: Stats, service: str, rows: Rows, table: Table) -> None:
    """Own and inbound requests share a server, so that they share its queue. The table tells them apart."""
    backend, server, again = (rows[f"{service}-home", name] for name in ("BACKEND", "service", "again"))
    inbound = table["inbound"]
    stats.counts[INBOUND] = Counts(
        inbound["conn_cnt"] - inbound["conn_cur"] - inbound["gpc0"],
        inbound["bytes_in_cnt"] + inbound["bytes_out_cnt"],
        inbound["http_fail_cnt"] - inbound["gpc0"],
    )
    stats.counts[LOCAL] = server_counts(server)._replace(requests=_ended(server)).minus(stats.counts[INBOUND])
    stats.in_flight[LOCAL] = max(number(backend, "scur") - number(again, "scur") - table["home"]["conn_cur"], 0)
    stats.answers[LOCAL] = number(server, *_FINAL_ANSWERS)


def _add_peer(stats: Stats, server: str, row: Row, table: Table) -> None:
    """A forward counts once its answer begins, or once it has ended with none."""
    tunnels, refused = table[server], table[f"{server}-refused"]["conn_cnt"]
    answers = number(row, *_FINAL_ANSWERS)
    requests = max(_ended(row), answers + tunnels["conn_cnt"]) - refused
    stats.counts[server] = server_counts(row)._replace(requests=requests)
    stats.in_flight[server] = max(number(row, "scur") - tunnels["conn_cur"], 0)
    stats.answers[server] = answers - refused
    if not row["status"].startswith("MAINT"):
        stats.up[server] = server_is_up(row)


def _ended(server: Row) -> int:
    """Attempts, less those that go on and those that were refused."""
    return number(server, "stot") - number(server, "scur", "wredis", "econ")


def never_lower(stats: Stats, before: Stats) -> Stats:
    """Statistics and table are read a moment apart, so a count made from both may dip for that moment."""
    stats.counts = {key: Counts(*map(max, now, before.counts.get(key, Counts()))) for key, now in stats.counts.items()}
    stats.answers = {key: max(now, before.answers.get(key, 0)) for key, now in stats.answers.items()}
    return stats
