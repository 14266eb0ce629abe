"""A routing as one entry of routing.map, so that it takes effect all at once. templates/choice.cfg.j2 reads it.

The entry is the site's numbers, and then each server slot's: `site/slot 1/slot 2/...`, with colons within each part.
"""

from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.routing import SCALE, UNBOUNDED, WIDE_OPEN, Routing

PLACES = len(SERVER_SLOTS) + 1
"""More than any rank, and than the number of any server slot."""


class PeerScore(IntEnum):
    """The lowest wins. A peer with an open window scores its load, which lies between `not_drawn` and `closed`."""

    on_trial = 0
    drawn = 1
    not_drawn = 2
    closed = 10**14
    last_resort = closed + 1
    nobody = closed + 2


class SiteFields(NamedTuple):
    """With fewer than `stays_below` in flight at home, a request stays whatever is drawn."""

    stays_below: int
    guarded: int
    guard: int
    limit: int
    inbound_limit: int
    local_share: int
    trial_share: int
    trial_slot: int
    accepting: int
    cap: int
    last_slot: int
    window_guard: int
    window_size: int
    window_growth: int
    window_limit: int


class PeerFields(NamedTuple):
    """`rank` is the peer's place in the routing's order, from 1. An empty server slot has rank 0."""

    site: str = "-"
    rank: int = 0
    weight: int = 0
    draws_from: int = 0
    draws_to: int = 0
    window_guard: int = 0
    window_size: int = 0
    window_growth: int = 0
    window_limit: int = 0


def entry(routing: Routing) -> str:
    peers = _peers(routing)
    last_slot = max(map(_number, peers), default=0)
    parts = [_site(routing, last_slot), *(peers.get(server, PeerFields()) for server in SERVER_SLOTS[:last_slot])]
    return "/".join("".join(f"{field}:" for field in part) for part in parts)


def _site(routing: Routing, last_slot: int) -> SiteFields:
    is_drawn = routing.local_share < SCALE or routing.trial_share
    return SiteFields(
        0 if is_drawn else min(routing.limit, routing.limit if routing.guard is None else routing.guard),
        int(routing.guard is not None),
        routing.guard or 0,
        routing.limit,
        routing.inbound_limit,
        routing.local_share,
        routing.trial_share,
        _number(routing.trial_peer) if routing.trial_peer else 0,
        int(routing.accepting),
        routing.max_in_flight or UNBOUNDED,
        last_slot,
        *routing.site_window,
    )


def _peers(routing: Routing) -> dict[str, PeerFields]:
    weights = dict(routing.weights) | {server: 0 for server in routing.peers if server not in routing.weights}
    return {
        server: PeerFields(
            routing.site_ids.get(server, "-"),
            rank,
            weight,
            total - weight,
            total,
            *routing.windows.get(server, WIDE_OPEN),
        )
        for rank, ((server, weight), total) in enumerate(
            zip(weights.items(), accumulate(weights.values()), strict=True), 1
        )
    }


def _number(server: str) -> int:
    return SERVER_SLOTS.index(server) + 1
