"""What a proxy is told to do with one service's requests."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from edgesteer_common.config.values import Address

SCALE = 10_000


@dataclass(frozen=True)
class Routing:
    """For each request from a device, the proxy does this:

    1. With `local_share` chances in `SCALE` it stays here, provided the service is up and has under `guard` in flight.
    2. Otherwise it goes to a peer, drawn by `weights`, which add up to `SCALE` or are empty.
    3. If the chosen place refuses the connection, any other of `upstream` and `peers` takes it.

    Past `limit` in flight here, a request that would stay gets a 503. `accepting` is what peers' checks are told.
    A proxy that has no guard uses `unguarded_share` for `local_share`. Hosts are IP addresses.
    `steered` is false while there is no plan to act on.
    """

    upstream: Address | None
    limit: int
    local_share: int = SCALE
    unguarded_share: int = SCALE
    guard: int | None = None
    peers: Mapping[str, Address] = field(default_factory=dict)
    weights: Mapping[str, int] = field(default_factory=dict)
    accepting: bool = True
    steered: bool = False


def whole_weights(shares: Mapping[str, float], total: int = SCALE) -> dict[str, int]:
    """Whole numbers in the ratio of `shares` that add up to `total`, by largest remainder. A zero share is left out."""
    whole = sum(shares.values())
    exact = {key: share / whole * total for key, share in shares.items() if share > 0}
    weights = {key: int(value) for key, value in exact.items()}
    for key in sorted(exact, key=lambda key: weights[key] - exact[key])[: total - sum(weights.values())]:
        weights[key] += 1
    return {key: weight for key, weight in weights.items() if weight}
