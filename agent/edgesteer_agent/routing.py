"""What a proxy is told to do with one service's requests. Every driver follows `Routing.choose`."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from edgesteer_agent.readings import LOCAL
from edgesteer_common.config.values import Address

SCALE = 10_000
GROWTH_SCALE = 100
UNBOUNDED = 10**6


class Window(NamedTuple):
    """How many forwards may be in flight, to one peer or from the whole site.

    It opens to `size` once `guard` requests are in flight at home, and widens by `growth` for each `GROWTH_SCALE`
    more. `limit` holds even when home cannot take the request.
    """

    guard: int = 0
    size: int = UNBOUNDED
    growth: int = 0
    limit: int = UNBOUNDED

    def is_open(self, in_flight: int, at_home: int | None) -> bool:
        """`at_home` is None for a request that cannot stay."""
        if at_home is None or in_flight >= self.limit:
            return in_flight < self.limit
        return at_home >= self.guard and in_flight < self.size + self.growth * (at_home - self.guard) // GROWTH_SCALE


WIDE_OPEN = Window()


@dataclass(frozen=True)
class Routing:
    """Shares and `weights` are parts of `SCALE`; the weights add up to it, or are empty. Hosts are IP addresses.

    In flight at home are the requests that the local service has, or that wait for it in the proxy, other sites'
    included. Past `limit` of them a device's request cannot stay, and past `inbound_limit` another site's is refused.
    The service itself gets at most `max_in_flight`. `accepting` is what peers' checks are told.

    A request that reached no service, because its connection or a peer's proxy refused it, goes home or to another
    peer. A proxy that has no guard uses `unguarded_share` for `local_share`. `steered` is false while there is no
    plan to act on.

    `replicas` are in the order of the settings, with None for one that cannot be used now. A sticky session returns
    to its site only if that is among `peers`. Where those are keyed by server slot, `site_ids` says whose each is.
    """

    replicas: tuple[Address | None, ...]
    limit: int
    inbound_limit: int = UNBOUNDED
    max_in_flight: int | None = None
    local_share: int = SCALE
    unguarded_share: int = SCALE
    guard: int | None = None
    peers: Mapping[str, Address] = field(default_factory=dict)
    weights: Mapping[str, int] = field(default_factory=dict)
    windows: Mapping[str, Window] = field(default_factory=dict)
    site_window: Window = WIDE_OPEN
    trial_peer: str | None = None
    trial_share: int = 0
    accepting: bool = True
    steered: bool = False
    site_ids: Mapping[str, str] = field(default_factory=dict)

    def choose(self, in_flight: Mapping[str, int], up: Container[str], draws: tuple[int, int, int]) -> str | None:
        """Where a device's request goes: a peer, `LOCAL`, or None for a 503. This is the proxies' rule, in Python.

        `in_flight` and `up` are by peer and `LOCAL`. `draws` are independent, and even below `SCALE`.
        """
        if draws[0] < self.trial_share and self.trial_peer in up:
            return self.trial_peer
        at_home = in_flight.get(LOCAL, 0)
        has_room = LOCAL in up and at_home < self.limit
        may_stay = LOCAL in up and draws[1] < self.local_share
        if self.guard is None:
            peer = None if may_stay else self._drawn(up, draws[2])
        elif may_stay and has_room:
            peer = None if at_home < self.guard else self._least_loaded(in_flight, up, at_home)
        else:
            peer = self._least_loaded(in_flight, up, None)
        if peer or has_room:
            return peer or LOCAL
        is_stranded = LOCAL not in up and not any(name in up for name in self.weights)
        return next((name for name in self.peers if name in up), None) if is_stranded else None

    def _drawn(self, up: Container[str], draw: int) -> str | None:
        for peer, weight in self.weights.items():
            if (draw := draw - weight) < 0:
                return peer if peer in up else next((other for other in self.weights if other in up), None)
        return None

    def _least_loaded(self, in_flight: Mapping[str, int], up: Container[str], at_home: int | None) -> str | None:
        """Of the peers whose windows are open, the one that would have the fewest in flight for its weight."""
        if not self.site_window.is_open(sum(in_flight.get(peer, 0) for peer in self.peers), at_home):
            return None
        loads = {
            peer: (in_flight.get(peer, 0) + 1) / weight
            for peer, weight in self.weights.items()
            if peer in up and self.windows.get(peer, WIDE_OPEN).is_open(in_flight.get(peer, 0), at_home)
        }
        return min(loads, key=loads.__getitem__, default=None)


def whole_weights(shares: Mapping[str, float], total: int = SCALE) -> dict[str, int]:
    """Whole numbers in the ratio of `shares` that add up to `total`, by largest remainder. A zero share is left out."""
    whole = sum(shares.values())
    exact = {key: share / whole * total for key, share in shares.items() if share > 0}
    weights = {key: int(value) for key, value in exact.items()}
    for key in sorted(exact, key=lambda key: weights[key] - exact[key])[: total - sum(weights.values())]:
        weights[key] += 1
    return {key: weight for key, weight in weights.items() if weight}
