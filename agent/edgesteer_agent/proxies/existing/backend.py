"""One service in an operator's own HAProxy: its backend's weights, its guard and its counters."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.haproxy.runtime_api import (
    FINAL_ANSWERS,
    HAProxySocket,
    Row,
    number,
    server_counts,
    server_is_up,
)
from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Reading
from edgesteer_agent.routing import SCALE, Routing, whole_weights
from edgesteer_agent.settings.existing import ExistingNames
from edgesteer_common.config.settings import suggestion

Rows = Mapping[tuple[str, str], Row]

_MAX_WEIGHT = 256
_NO_GUARD = 2**31
_BY_WEIGHT = ("random", "roundrobin", "unknown")  # HAProxy 2.6 has no name for random


class Weights(NamedTuple):
    now: dict[str, int]
    configured: dict[str, int]

    def operators(self, found: Mapping[str, int]) -> dict[str, int]:
        """Just after a reload, a weight that is not the config's comes from a state file, and so from the agent."""
        return {
            server: weight if weight == self.now[server] else found.get(server, weight)
            for server, weight in self.configured.items()
        }


class Backend:
    def __init__(self, key: str, names: ExistingNames, socket: HAProxySocket) -> None:
        self.name = names.backend
        self.frontends = names.frontend
        self.has_guard = names.guard is not None
        self._key = key
        self.names = names
        self._socket = socket
        self._peers = names.peer_servers
        self._destinations = dict.fromkeys(names.local, LOCAL) | {server: site for site, server in self._peers.items()}
        self._unnamed_peers: set[str] = set()

    def destination(self, backend: str, server: str) -> str | None:
        if backend == self.names.inbound:
            return None if server == "BACKEND" else INBOUND
        return self._destinations.get(server) if backend == self.name else None

    def reading(self, rows: Rows, now: float) -> Reading:
        """A peer with no server here is down, so that the controller plans without it."""
        if (whole := rows.get((self.name, "BACKEND"))) is None:
            raise ProxyError(f"HAProxy no longer has a backend '{self.name}'")
        reading = Reading(number(whole, "stot"), number(whole, "hrsp_5xx"), taken_at=now)
        reading.up = dict.fromkeys([*self._unnamed_peers, *self._peers], False)
        for (backend, server), row in rows.items():
            if row["type"] == "2" and (destination := self.destination(backend, server)):
                reading.counts[destination] = reading.counts.get(destination, Counts()).plus(_counts(row))
                reading.up[destination] = reading.up.get(destination, False) or server_is_up(row)
                place = LOCAL if destination == INBOUND else destination
                reading.in_flight[place] = reading.in_flight.get(place, 0) + number(row, "scur", "qcur")
                reading.answers[place] = reading.answers.get(place, 0) + number(row, *FINAL_ANSWERS)
        return reading

    def weights(self) -> Weights:
        servers = self.names.servers
        reply = self._socket.ask(";".join(f"get weight {self.name}/{server}" for server in servers))
        if len(weights := re.findall(r"^(\d+) \(initial (\d+)", reply, re.MULTILINE)) != len(servers):
            raise ProxyError(f"backend '{self.name}' no longer has all of {', '.join(servers)}")
        return Weights(*(dict(zip(servers, map(int, each), strict=True)) for each in zip(*weights, strict=True)))

    def steer(self, routing: Routing, found: Mapping[str, int]) -> None:
        """`found` has the operator's weights, whose ratio holds among the local servers."""
        self._unnamed_peers = routing.peers.keys() - self._peers.keys()
        routing = _with_trial(routing) if routing.trial_peer in self._peers else routing
        away = {server: routing.weights.get(site, 0) for site, server in self._peers.items()}
        here: dict[str, int] = {server: found.get(server, 1) for server in self.names.local}
        here = here if any(here.values()) else dict.fromkeys(here, 1)
        if self.names.guard:
            self._set_guard(routing.local_share, _NO_GUARD if routing.guard is None else routing.guard)
            local_share = 0.0  # the guard's rule picks the local server, and the weights see only the rest
        else:
            local_share = routing.unguarded_share / SCALE
        local_share = local_share if any(away.values()) else 1.0
        shares = _scaled(here, local_share) | _scaled(away, 1 - local_share if here else 1)
        top = max(shares.values()) or 1
        self._set_weights({server: _whole(_MAX_WEIGHT * share / top) for server, share in shares.items()})

    def restore(self, found: Mapping[str, int]) -> None:
        self._set_weights({server: weight for server, weight in found.items() if server in self._destinations})
        if self.names.guard:
            self._set_guard(0, 0)

    def faults(self, rows: Rows) -> Iterator[str]:
        """Why the backend cannot be steered as the settings describe it."""
        wanted = [("frontend", name, "FRONTEND") for name in self.frontends]
        wanted += [("backend", self.name, "BACKEND"), ("guests", self.names.inbound or self.name, "BACKEND")]
        for key, name, kind in wanted:
            if (row := rows.get((name, kind))) is None:
                fix = suggestion(name, [proxy for proxy, other in rows if other == kind])
                yield f"{self._key}.{key} = '{name}': HAProxy has no such {kind.lower()}; {fix}"
                return
            if row["mode"] != "http":
                yield f"{self._key}.{key} = '{name}': it does not count requests. Give it `mode http`"
        yield from self._server_faults(rows)
        if (level := self._socket.ask("show cli level")) != "admin":
            yield f"existing.socket: its level is '{level[:40]}'. Add `level admin` to HAProxy's `stats socket`"
        elif self.names.guard and None in self._guard_values().values():
            yield (
                f"{self._key}.guard = '{self.names.guard}': HAProxy lacks {' or '.join(self._guard_values())}. "
                "Add the guard's lines to its config"
            )

    def doubts(self, rows: Rows) -> Iterator[str]:
        """What will make the shares differ from the plan."""
        if (balance := rows[self.name, "BACKEND"].get("algo")) not in _BY_WEIGHT:
            yield f"backend '{self.name}' balances by {balance}, so shares will stray. Use `balance random(1)`"
        for server, row in _servers(rows, self.name).items():
            if server not in self._destinations:
                yield f"server {self.name}/{server} is outside every plan and budget. Name it in {self._key}"
            elif row["status"] == "no check":
                yield f"server {self.name}/{server} has no `check`, so it gets requests while it is down. Add one"

    def _server_faults(self, rows: Rows) -> Iterator[str]:
        servers = _servers(rows, self.name)
        for server, destination in self._destinations.items():
            key = f"{self._key}.{'local' if destination == LOCAL else 'peers'}"
            if server not in servers:
                yield f"{key}: backend '{self.name}' has no server '{server}'; {suggestion(server, servers)}"
        away = {servers[server].get("addr") for server in self._peers.values() if server in servers} - {"", None}
        for server, row in _servers(rows, self.names.inbound or "").items():
            if row.get("addr") in away:
                yield (
                    f"{self._key}.guests = '{self.names.inbound}': its server '{server}' is another site, so requests "
                    "would be forwarded again. Keep only local servers there"
                )

    def _set_weights(self, wanted: Mapping[str, int]) -> None:
        """Raises before it lowers, so that there is never a moment with no server."""
        now = self.weights().now
        changes = sorted((now[server] - weight, server) for server, weight in wanted.items() if weight != now[server])
        for _, server in changes:
            self._socket.tell(f"set weight {self.name}/{server} {wanted[server]}")
        if changes and not (now := self.weights().now).items() >= wanted.items():
            raise ProxyError(f"HAProxy ignored the update: backend '{self.name}' still has {now}")

    def _guard_values(self) -> dict[str, int | None]:
        names = (f"{self.names.guard}_stay", f"{self.names.guard}_guard")
        found = {name: re.search(r"value=<(\d+)>", self._socket.ask(f"get var {name}")) for name in names}
        return {name: int(match[1]) if match else None for name, match in found.items()}

    def _set_guard(self, local_share: int, guard: int) -> None:
        now = self._guard_values()
        if (wanted := dict(zip(now, (local_share, guard), strict=True))) != now:
            for name, value in wanted.items():
                self._socket.tell(f"experimental-mode on; set var {name} int({value})")
            if (now := self._guard_values()) != wanted:
                raise ProxyError(f"HAProxy ignored the update: it still has {now}")


def _with_trial(routing: Routing) -> Routing:
    """Weights cannot draw a trial apart from the rest, so it becomes a part of them."""
    trial, peer = routing.trial_share / SCALE, routing.trial_peer or ""
    if not trial:
        return routing
    if not routing.weights:
        stay = SCALE - routing.trial_share
        return replace(routing, weights={peer: SCALE}, local_share=stay, unguarded_share=stay, guard=None)
    stay = round(routing.unguarded_share * (1 - trial))
    of_forwards = trial if routing.guard is not None else routing.trial_share / (SCALE - stay)
    shares = _scaled(routing.weights, 1 - of_forwards)
    weights = whole_weights(shares | {peer: shares.get(peer, 0) + of_forwards})
    local_share = routing.local_share if routing.guard is not None else round(routing.local_share * (1 - trial))
    return replace(routing, weights=weights, local_share=local_share, unguarded_share=stay)


def _counts(server: Row) -> Counts:
    """A request counts once its answer begins, or once it has ended with none. A refused connection costs nothing."""
    ended = number(server, "stot") - number(server, "scur", "wretr", "wredis", "econ")
    return server_counts(server, max(ended, number(server, *FINAL_ANSWERS)))


def _whole(weight: float) -> int:
    return max(round(weight), 1) if weight else 0


def _servers(rows: Rows, backend: str) -> dict[str, Row]:
    return {server: row for (proxy, server), row in rows.items() if proxy == backend and row["type"] == "2"}


def _scaled(weights: Mapping[str, int], total: float) -> dict[str, float]:
    whole = sum(weights.values()) or 1
    return {server: total * weight / whole for server, weight in weights.items()}
