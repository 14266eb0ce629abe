"""The interface between the agent and any proxy."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from edgesteer_agent.readings import Reading
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.protocol.messages import Abilities


class ProxyError(Exception):
    """The proxy did not answer, or did not do as it was told. The message gives the cause."""


class Actuator(Protocol):
    """Applies plans. Services are named by id. Any method but `stop` may raise `ProxyError`."""

    def abilities(self, service: str) -> Abilities:
        """What the controller may count on at this site."""

    def start(self, routings: Mapping[str, Routing]) -> None:
        """Start the proxy with these routings, or adopt the one that runs. Raises `UserError` if that cannot be."""

    def reload(self, settings: AgentSettings, routings: Mapping[str, Routing]) -> None:
        """Put new settings and certificates in force, with no request refused or cut and no count lost.

        Raises `UserError` if that cannot be, and then the old ones stay.
        """

    def supervise(self, routings: Mapping[str, Routing]) -> None:
        """Called several times a second: start the proxy again if it has died."""

    def apply(self, service: str, routing: Routing) -> None:
        """Put the routing in force, with no harm to any request, and read it back."""

    def stop(self) -> None:
        """Stop the proxy if the agent runs it, once its requests have ended or the longest `timeout` has passed."""


class Telemetry(Protocol):
    """Reads traffic."""

    @property
    def proxy_epoch(self) -> str:
        """An id that changes exactly when the proxy's counters start again from zero, and outlasts the agent."""

    def read(self) -> dict[str, Reading]:
        """By service id. May raise `ProxyError`. After the actuator's `stop`, it gives the last counts."""


class Driver(NamedTuple):
    actuator: Actuator
    telemetry: Telemetry
