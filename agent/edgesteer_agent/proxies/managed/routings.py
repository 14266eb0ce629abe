"""Turns the core's routing into the one that a proxy's process is given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from edgesteer_agent.proxies.managed.server_slots import ServerSlots
from edgesteer_agent.routing import Routing, Window, whole_weights

T = TypeVar("T")


def by_server(routing: Routing, slots: ServerSlots) -> Routing:
    """The routing with server slots for peers. Its tables keep their order."""
    server_of = {peer: server for server, peer in slots.peer_at.items() if peer in routing.peers}

    def rekeyed(table: Mapping[str, T]) -> dict[str, T]:
        return {server_of[peer]: value for peer, value in table.items() if peer in server_of}

    trial_server = server_of.get(routing.trial_peer or "")
    return replace(
        routing,
        peers=rekeyed(routing.peers),
        weights=whole_weights(rekeyed(routing.weights)),
        windows=rekeyed(routing.windows),
        site_ids={server: peer for peer, server in server_of.items()},
        trial_peer=trial_server,
        trial_share=routing.trial_share if trial_server else 0,
    )


def less_held(routing: Routing, held: int) -> Routing:
    """The routing for a process that does not see the `held` requests which the service has from retiring ones."""

    def less(count: int) -> int:
        return max(count - held, min(count, 1))  # one place is left, since those requests may be idle streams

    def lowered(window: Window) -> Window:
        return window._replace(guard=less(window.guard))

    if not held:
        return routing
    return replace(
        routing,
        limit=less(routing.limit),
        inbound_limit=less(routing.inbound_limit),
        max_in_flight=routing.max_in_flight and less(routing.max_in_flight),
        guard=routing.guard and less(routing.guard),
        windows={peer: lowered(window) for peer, window in routing.windows.items()},
        site_window=lowered(routing.site_window),
    )
