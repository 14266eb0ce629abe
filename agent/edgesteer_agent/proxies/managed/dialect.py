"""What differs between the proxies that the agent runs itself."""

import inspect
import socket
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self

import jinja2

from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.readings import Counts, Timing
from edgesteer_agent.routing import SCALE, Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import PROBE_PATH, Abilities

GENERATIONS = 8
"""The most processes that a proxy has at once. A further reload ends the oldest, with any stream that it still has."""


@dataclass
class Stats:
    """One service's counters. The tables are by server slot, `LOCAL` or `INBOUND`."""

    arrivals: int = 0
    failed: int = 0
    counts: dict[str, Counts] = field(default_factory=dict)
    in_flight: dict[str, int] = field(default_factory=dict)
    up: dict[str, bool] = field(default_factory=dict)
    answers: dict[str, int] = field(default_factory=dict)

    def plus(self, earlier: "Stats") -> "Stats":
        """With an earlier process's numbers added. What is up is for this one to say."""
        return Stats(
            self.arrivals + earlier.arrivals,
            self.failed + earlier.failed,
            self.counts | {key: now.plus(self.counts.get(key, Counts())) for key, now in earlier.counts.items()},
            self.in_flight | Counter(self.in_flight) + Counter(earlier.in_flight),
            self.up,
            self.answers | Counter(self.answers) + Counter(earlier.answers),
        )

    def at_rest(self) -> "Stats":
        return replace(self, in_flight={})


class Dialect:
    """Speaks to one process of a proxy. Paths are relative to `state_dir`.

    Here routings and timings name server slots in place of peers. While a process takes over from another, from before
    `arguments` until after `inherit`, that one is its `predecessor`.
    """

    program: ClassVar[str]
    abilities: ClassVar[Abilities] = Abilities()

    def __init__(self, settings: AgentSettings, generation: int = 0) -> None:
        self.folder: Path = settings.state_dir
        self.generation = generation
        self.predecessor: Self | None = None
        self._settings = settings

    def named(self, name: str) -> str:
        """This process's own name for a file: `proxy.lock` in generation 0, and `proxy.3.lock` in generation 3."""
        stem, _, ending = name.rpartition(".")
        return f"{stem}.{self.generation}.{ending}" if self.generation else name

    def files(self, routings: Mapping[str, Routing]) -> dict[str, str]:
        """The proxy's config, by file name."""
        raise NotImplementedError

    def arguments(self) -> list[str]:
        raise NotImplementedError

    def output(self) -> int | None:
        """A file descriptor for the proxy's standard output, if that is not to go to proxy.log."""
        return None

    def is_ready(self) -> bool:
        raise NotImplementedError

    def apply(self, service: str, routing: Routing) -> None:
        raise NotImplementedError

    def stats(self) -> dict[str, Stats]:
        raise NotImplementedError

    def timings(self) -> Iterable[tuple[str, Timing]]:
        """The requests that have ended since the last call, each with its service. Called right after `stats`."""
        raise NotImplementedError

    def tend(self) -> None:
        """Called several times a second."""

    def inherit(self) -> None:
        """Called once the process is ready and its predecessor, if any, has retired: take over the sessions."""

    def retire(self) -> None:
        """Stop listening, and close each connection after its next answer. All else goes on working."""
        raise NotImplementedError

    def is_idle(self) -> bool:
        """Whether no device or peer has a connection."""
        raise NotImplementedError

    def is_busy(self) -> bool:
        """Whether to end the process now would cut a request. Tunnels and idle connections do not count."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what the agent holds open."""

    def render(self, template: str, **values: Any) -> str:
        """Fill in a template from the dialect's folder.

        Only ids, checked addresses and numbers reach a template: nothing in one needs quoting.
        """
        environment = _templates_in(Path(inspect.getfile(type(self))).parent)
        return (
            environment.get_template(template).render(
                services={name.id: service for name, service in self._settings.services.items()},
                site_id=self._settings.site.id,
                named=self.named,
                mutual_tls=self._settings.peer_certificate() is not None,
                server_slots=SERVER_SLOTS,
                scale=SCALE,
                probe_path=PROBE_PATH,
                **values,
            )
            + "\n"
        )


@cache
def _templates_in(folder: Path) -> jinja2.Environment:
    """Compiled once. So an upgrade that replaces the files does not reach the agent that still runs."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
        auto_reload=False,
    )
    environment.filters["bindable"] = _bindable
    return environment


def _bindable(address: Address) -> Address:
    """The address with an IP address for its host, as Envoy needs it."""
    return address if ":" in address.host else Address.of(socket.gethostbyname(address.host), address.port)
