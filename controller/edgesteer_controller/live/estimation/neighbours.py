"""Which peers a site is told about. In a small fleet that is all of them; in a large one, a few that stay put."""

import random
from collections.abc import Container, Mapping

from edgesteer_common.protocol.messages import MAX_PEERS

_EXPLORE_ONCE_IN_SLOTS = 300
_SWAPS_WHEN_SHORT = 2
_DRAWS = 8


def choose_peers(
    current: list[str],
    spare_rps: Mapping[str, float],
    barred: Container[str],
    worth: Mapping[str, float],
    is_short: bool,
    rng: random.Random,
) -> list[str]:
    """`spare_rps` has every site that could be a peer, and `worth` the use that this site now makes of each, which
    is negative for one that it cannot reach.

    A site that is short of help swaps its least used peers at once. One that merely forwards, or has a useless peer,
    tries another now and then.
    """
    peers = [peer for peer in current if peer in spare_rps and peer not in barred]
    swaps = _SWAPS_WHEN_SHORT if is_short else int(bool(worth) and rng.randrange(_EXPLORE_ONCE_IN_SLOTS) == 0)
    if len(peers) >= MAX_PEERS and not swaps:
        return peers
    others = [site for site in spare_rps if site not in peers and site not in barred]
    if len(peers) + len(others) <= MAX_PEERS:
        return peers + others
    peers.sort(key=lambda peer: -worth.get(peer, 0))
    # The best of a few at random, so that sites do not all pick the same. Where links are closed, any may be the one.
    draws = 1 if peers and worth.get(peers[-1], 0) < 0 else _DRAWS if swaps else 2
    del peers[MAX_PEERS - min(swaps, len(others)) :]
    while len(peers) < MAX_PEERS and others:
        best = max(rng.sample(others, min(draws, len(others))), key=spare_rps.__getitem__)
        others.remove(best)
        peers.append(best)
    return peers
