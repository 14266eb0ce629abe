"""What Locust is to send, and when. The locustfile reads a `Job` as JSON from the file that `JOB_VARIABLE` names."""

import itertools
import math
import random
import struct
from collections.abc import Iterator
from typing import Literal

import msgspec

from edgesteer_loadtest.load.mix import RequestMix

JOB_VARIABLE = "EDGESTEER_JOB"
SITE_HEADER = "x-served-at"
READY_LINE = "ready for the start"
# One a request: site's index, scheduled start, latency, how late it was sent, status, forwarded (NaN if unknown).
SAMPLE = struct.Struct("6d")
NO_ANSWER = 0
GRPC_STATUS_BASE = 1000  # plus the code of a failed call; one that succeeds has status 200

WireProtocol = Literal["http", "grpc"]


class SiteLoad(msgspec.Struct):
    """`levels` holds for a step each and repeats: users if `closed_loop`, else requests a second.

    Those come `batch` at a time, at Poisson times.
    """

    name: str
    url: str
    levels: list[float]
    closed_loop: bool = False
    batch: int = 1

    @property
    def users(self) -> int:
        """How many Locust users it takes."""
        return max(1, math.ceil(max(self.levels))) if self.closed_loop else 1


class Job(msgspec.Struct, kw_only=True):
    """With a `samples` file, Locust waits for a line on standard input, runs for `duration_s` and quits.

    With a `mix`, the requests are for stand-ins, and each says how much work it is. Each site sends the `bodies` in
    turn.
    """

    sites: list[SiteLoad]
    step_s: float = 1.0
    think_s: float = 1.0
    seed: int = 0
    duration_s: float | None = None
    samples: str | None = None
    method: str = "GET"
    headers: dict[str, str] = {}
    bodies: list[bytes] = []
    timeout_s: float = 10.0
    site_header: str = SITE_HEADER
    ca_file: str | None = None
    mix: RequestMix | None = None
    protocol: WireProtocol = "http"

    def level(self, site: SiteLoad, at_s: float) -> float:
        return site.levels[int(at_s / self.step_s) % len(site.levels)]

    def arrivals_s(self, site: SiteLoad) -> Iterator[float]:
        """The scheduled starts of an open-loop site. They depend on the seed and the site's name alone."""
        draw = random.Random(f"{self.seed}/{site.name}")
        end_s = self.duration_s or math.inf
        for step, rate in enumerate(itertools.cycle(site.levels) if any(site.levels) else ()):
            if (at_s := step * self.step_s) >= end_s:
                return
            while rate and (at_s := at_s + draw.expovariate(rate / site.batch)) < min((step + 1) * self.step_s, end_s):
                yield from itertools.repeat(at_s, site.batch)

    def asked_per_s(self, site: SiteLoad, from_s: float, to_s: float) -> float | None:
        """The mean rate over a span. For users it is what instant answers would give; None if they never think."""
        steps = range(int(from_s / self.step_s), math.ceil(to_s / self.step_s))
        level = sum(
            site.levels[step % len(site.levels)]
            * (min((step + 1) * self.step_s, to_s) - max(step * self.step_s, from_s))
            for step in steps
        ) / (to_s - from_s)
        if not site.closed_loop:
            return level
        return level / self.think_s if self.think_s else None
