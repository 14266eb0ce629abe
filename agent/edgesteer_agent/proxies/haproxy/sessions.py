"""Carries a service's sticky sessions between the HAProxy processes that serve it during a reload.

In the table, gpt0 is a session's site, and gpc0 says that it has been used since it was last passed on.
"""

import re
from collections.abc import Iterable

from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket

_COMMANDS_A_LINE = 2000  # well within one of HAProxy's buffers


def pass_sessions(service: str, source: HAProxySocket, targets: Iterable[HAProxySocket], only_used: bool) -> None:
    """A process that has no such table lists nothing, and takes nothing."""
    table = f"{service}-sessions"
    listing = source.ask(f"show table {table}" + " data.gpc0 gt 0" * only_used)
    entries = re.findall(r" key=([0-9A-F]{40}) .* gpt0=(\d+)", listing)
    for target in targets:
        _run(target, [f"set table {table} key {key} data.gpt0 {site}" for key, site in entries])
    _run(source, [f"set table {table} key {key} data.gpc0 0" for key, _ in entries])


def _run(process: HAProxySocket, commands: list[str]) -> None:
    for start in range(0, len(commands), _COMMANDS_A_LINE):
        process.ask(";".join(commands[start : start + _COMMANDS_A_LINE]))
