"""The windows that bound a site's forwards. The plan says what each peer can take, and the site what its links can."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from edgesteer_agent.core.bandwidth import LinkRates
from edgesteer_agent.routing import GROWTH_SCALE, UNBOUNDED, Window
from edgesteer_common.protocol.messages import WindowPlan

_FIRST_WINDOW_BYTES = 500_000  # a second's worth of a 4 Mbit/s link, until a forward has shown the real rate


class Forwards(NamedTuple):
    """What one of the service's forwards is like. `peer_s` is its time apart from transfers."""

    size_bytes: float
    peer_s: float
    capacity_rps: float
    max_wait_s: float


def peer_windows(
    planned: Mapping[str, WindowPlan | None], guard: int, rates: LinkRates, forwards: Forwards
) -> dict[str, Window]:
    """With no plan for it, a peer is taken to be like this site."""
    windows = {}
    for peer, plan in planned.items():
        window = Window(guard, max(guard, 1), GROWTH_SCALE)
        if plan:
            window = Window(guard + plan.after, plan.size, math.ceil(plan.growth * GROWTH_SCALE), plan.limit)
        if peer not in rates.peers_bps and (first := _FIRST_WINDOW_BYTES // forwards.size_bytes) < window.limit:
            window = window._replace(size=min(window.size, max(int(first), 1)), growth=window.growth * (first > guard))
        windows[peer] = within_link(window, rates.peers_bps.get(peer), forwards)
    return windows


def within_link(window: Window, rate_bps: float | None, forwards: Forwards) -> Window:
    """By Little's law, `size` keeps the link just busy. Past that, its queue grows in step with the one at home."""
    if rate_bps is None:
        return window
    link_rps = rate_bps / (8 * forwards.size_bytes)
    busy = 1 + link_rps * forwards.peer_s
    growth = link_rps / (forwards.capacity_rps or link_rps)
    return Window(
        window.guard,
        min(window.size, round(busy)),
        min(window.growth, math.ceil(growth * GROWTH_SCALE)),
        min(window.limit, math.ceil(busy + link_rps * forwards.max_wait_s)),
    )


def site_window(guard: int, rates: LinkRates, forwards: Forwards) -> Window:
    if rates.uplink_bps is None:
        return Window()
    return within_link(Window(guard, growth=UNBOUNDED), rates.uplink_bps, forwards)


def beside(window: Window, idle_at_home: int, idle_away: int) -> Window:
    """The same window, for a proxy that also counts requests that are no work."""
    size, limit = (min(count + idle_away, UNBOUNDED) for count in (window.size, window.limit))
    return Window(min(window.guard + idle_at_home, UNBOUNDED), size, min(window.growth, UNBOUNDED), limit)
