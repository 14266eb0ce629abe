"""What differs between the proxies that the agent runs itself."""

import inspect
import socket
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import jinja2

from edgesteer_agent.proxies.managed.process import ProxyProcess
from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.proxies.timings import Datagram
from edgesteer_agent.readings import Counts, Timing
from edgesteer_agent.routing import SCALE, Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import PROBE_PATH, Abilities

DRAIN_S = 10.0


@dataclass
class Stats:
    """One service's counters. The tables are by server slot, `LOCAL` or `INBOUND`."""

    arrivals: int = 0
    failed: int = 0
    counts: dict[str, Counts] = field(default_factory=dict)
    in_flight: dict[str, int] = field(default_factory=dict)
    up: dict[str, bool] = field(default_factory=dict)
    answers: dict[str, int] = field(default_factory=dict)


class Dialect:
    """Here routings and timings name server slots in place of peers. Paths are relative to `state_dir`."""

    program: ClassVar[str]
    abilities: ClassVar[Abilities] = Abilities()

    def __init__(self, settings: AgentSettings) -> None:
        self.folder: Path = settings.state_dir
        self._settings = settings

    def files(self, routings: Mapping[str, Routing], timing_port: int) -> dict[str, str]:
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

    def timings(self, datagrams: Sequence[Datagram]) -> Iterable[tuple[str, Timing]]:
        """The requests that have ended since the last call, each with its service. Called right after `stats`."""
        raise NotImplementedError

    def tend(self) -> None:
        """Called several times a second."""

    def drain(self, process: ProxyProcess) -> None:
        """Close the listeners and end the process once it is idle, within `DRAIN_S`."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what the agent holds open."""

    def render(self, template: str, **values: Any) -> str:
        """Fill in a template from the dialect's folder.

        Only ids, checked addresses and numbers reach a template: nothing in one needs quoting.
        """
        loader = jinja2.FileSystemLoader(Path(inspect.getfile(type(self))).parent)
        environment = jinja2.Environment(
            loader=loader, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
        )
        environment.filters["bindable"] = _bindable
        return (
            environment.get_template(template).render(
                services={name.id: service for name, service in self._settings.services.items()},
                mutual_tls=self._settings.peer_certificate() is not None,
                server_slots=SERVER_SLOTS,
                scale=SCALE,
                probe_path=PROBE_PATH,
                **values,
            )
            + "\n"
        )


def _bindable(address: Address) -> Address:
    """The address with an IP address for its host, as Envoy needs it."""
    return address if ":" in address.host else Address.of(socket.gethostbyname(address.host), address.port)
