"""Carries a service's table of sticky sessions from one HAProxy process to the next."""

import re

from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket

_COMMANDS_A_LINE = 2000  # well within one of HAProxy's buffers


def copy_sessions(service: str, old: HAProxySocket, new: HAProxySocket) -> None:
    """An old process that has no such table lists nothing."""
    table = f"{service}-sessions"
    entries = re.findall(r" key=([0-9A-F]{40}) .* gpt0=(\d+)", old.ask(f"show table {table}"))
    commands = [f"set table {table} key {key} data.gpt0 {site}" for key, site in entries]
    for start in range(0, len(commands), _COMMANDS_A_LINE):
        new.tell(";".join(commands[start : start + _COMMANDS_A_LINE]))
