"""What each link carries, takes and costs: as its site has learned it, within what the settings say."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edgesteer_controller.live.estimation.site_state import UNTRIED, SiteState
from edgesteer_controller.live.estimation.snapshot import ENDLESS_RPS
from edgesteer_controller.live.links import Links
from edgesteer_controller.problem.data import Floats, Ints

# Guesses, for the first slots only.
_RTT_S = 0.02
_REQUEST_BYTES = 1000.0


class LinkArrays(NamedTuple):
    """The last fields of a `Snapshot`."""

    uplink_rps: Floats
    peers: Ints
    link_rps: Floats
    delay_s: Floats
    cost: Floats
    forwards: Floats


def link_arrays(sites: Mapping[str, SiteState], links: Links, serving: np.ndarray, usual_bytes: float) -> LinkArrays:
    """`usual_bytes` is the size of the fleet's forwards, or 0 before the first."""
    row_of = {site: row for row, site in enumerate(sites)}
    shape = len(sites), max(1, *(len(state.peers) for state in sites.values()))
    size_bytes = np.array([state.part.request_bytes or usual_bytes or _REQUEST_BYTES for state in sites.values()])
    peers, is_open = np.zeros(shape, np.int64), np.zeros(shape, bool)
    delay_s, forwards, bandwidth_bps = np.zeros(shape), np.zeros(shape), np.full(shape, np.inf)
    cost = np.repeat([[links.usual.charge(1, each)] for each in size_bytes], shape[1], axis=1)
    for row, (site, state) in enumerate(sites.items()):
        count, closed, special = len(state.peers), state.closed_peers, links.special(site)
        rtts_s = [state.part.links.get(peer, UNTRIED).rtt_s for peer in state.peers]
        peers[row, :count] = [row_of[peer] for peer in state.peers]
        is_open[row, :count] = [peer not in closed for peer in state.peers]
        delay_s[row, :count] = [_RTT_S if rtt_s is None else rtt_s for rtt_s in rtts_s]
        for column, peer in enumerate(state.peers if special or state.part.forwarding else ()):
            if seen := state.part.forwarding.get(peer):
                forwards[row, column], bandwidth_bps[row, column] = seen.in_flight, seen.bandwidth_bps or math.inf
            if terms := special.get(peer):
                cost[row, column] = terms.charge(1, size_bytes[row])
                bandwidth_bps[row, column] = min(bandwidth_bps[row, column], terms.bandwidth_bps)
                delay_s[row, column] += state.link_backlog_s(peer, terms.bandwidth_bps)
    link_rps = np.minimum(bandwidth_bps / (8 * size_bytes[:, None]), ENDLESS_RPS)
    uplink_bps = np.array([state.part.uplink_bps or math.inf for state in sites.values()])
    return LinkArrays(
        np.minimum(uplink_bps / (8 * size_bytes), ENDLESS_RPS),
        peers,
        np.where(is_open & serving[peers], link_rps, 0.0),
        delay_s + 1 / np.maximum(link_rps, 1e-9),
        cost,
        forwards,
    )
