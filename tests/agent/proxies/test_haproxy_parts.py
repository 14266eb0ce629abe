"""The parts of the HAProxy driver that need no running proxy."""

from collections import Counter

import pytest

from edgesteer_agent.proxies.haproxy.layout import ServiceLayout
from edgesteer_agent.proxies.haproxy.timing_lines import parse_timings
from edgesteer_agent.readings import LOCAL
from edgesteer_agent.settings.agent import ServiceSettings
from edgesteer_agent.settings.upstream import Upstream
from edgesteer_common.config.values import Address


def lines(backend, server, count):
    return [f"own {backend} {server} {at} {at} {at} 200 -- 1 1 0 0 - - -" for at in range(count)]


def test_of_a_flood_at_home_only_the_latest_are_read_and_no_other_timing_is_lost():
    text = "\n".join(
        lines("calm-home", "replica1", 9) + lines("a-away", "peer1", 3000) + lines("a-home", "replica1", 3000)
    )
    timings = list(parse_timings(text))
    counts = Counter((service, timing.destination) for service, timing in timings)
    assert (counts["calm", LOCAL], counts["a", "peer1"], timings[-1][1].ended_at) == (9, 3000, 2999e-6)
    assert 0 < counts["a", LOCAL] < 3000 / 2


@pytest.mark.parametrize(
    ("cap", "up", "busy", "places"),
    [
        (7, "123", (0, 0, 0), (3, 2, 2)),
        (6, "13", (0, 0, 0), (3, 1, 3)),
        (2, "123", (0, 0, 0), (1, 1, 1)),
        (9, "123", (6, 1, 0), (3, 1, 2)),
    ],
    ids=["the remainder", "one is down", "fewer places than replicas", "one has more than its share"],
)
def test_replicas_share_the_cap(cap, up, busy, places):
    upstream = Upstream.parse([f"127.0.0.1:{port}" for port in (1, 2, 3)])
    layout = ServiceLayout(ServiceSettings(listen=Address("127.0.0.1:4"), upstream=upstream))
    names = [replica.name for replica in layout.replicas]
    found = layout.places(cap, [f"replica{number}" for number in up], dict(zip(names, busy, strict=True)))
    assert tuple(found.values()) == places
