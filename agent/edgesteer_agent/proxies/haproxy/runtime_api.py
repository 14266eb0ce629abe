"""HAProxy's runtime socket."""

import csv
from collections.abc import Mapping
from pathlib import Path

from edgesteer_agent.proxies.admin import exchange
from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.readings import Counts

Row = Mapping[str, str]
FINAL_ANSWERS = ("hrsp_2xx", "hrsp_3xx", "hrsp_4xx", "hrsp_5xx", "hrsp_other")


class HAProxySocket:
    def __init__(self, path: Path) -> None:
        self._path = path

    def ask(self, command: str) -> str:
        return exchange(self._path, command + "\n").strip()

    def tell(self, command: str, good_replies: tuple[str, ...] = ()) -> None:
        """Run a command that answers nothing when it works, or one of `good_replies`."""
        reply = self.ask(command)
        if reply and not reply.startswith(good_replies):
            raise ProxyError(f"HAProxy refused '{command}': {reply.splitlines()[0][:200]}")

    def rows(self, command: str = "show stat") -> dict[tuple[str, str], Row]:
        """The statistics, by the names of the proxy and the server."""
        reply = self.ask(command)
        if not reply.startswith("# pxname,"):
            raise ProxyError(f"HAProxy refused '{command}': {reply[:200]}")
        return {(row["pxname"], row["svname"]): row for row in csv.DictReader(reply[2:].splitlines(), restval="")}


def number(row: Row, *columns: str) -> int:
    return sum(int(row.get(column) or 0) for column in columns)


def server_counts(row: Row, requests: int) -> Counts:
    """Before 3.0, a server that hangs up on a connection that was used before adds nothing to `eresp`."""
    broken = max(number(row, "eresp"), unanswered(row, requests) - number(row, "cli_abrt"))
    return Counts(requests, number(row, "bin", "bout"), number(row, "hrsp_5xx") + broken)


def unanswered(row: Row, ended: int) -> int:
    """Of the requests that have ended, at least so many had no answer."""
    return max(ended - number(row, "hrsp_1xx", *FINAL_ANSWERS), 0)


def server_is_up(row: Row) -> bool:
    return row["status"].startswith(("UP", "no check"))
