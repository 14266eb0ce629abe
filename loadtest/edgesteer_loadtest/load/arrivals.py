"""The requests of a job. Locust and the simulation both take them from here.

Times and work depend on the seed, the site's name and the user's number alone, so every policy meets the same requests.
"""

import math
from collections.abc import Iterator
from random import Random
from typing import NamedTuple

from edgesteer_loadtest.load.job import Job, SiteLoad
from edgesteer_loadtest.load.mix import RequestKind, RequestMix


class Arrival(NamedTuple):
    """`work` is in multiples of the serving site's service time. A closed-loop request has a `user`."""

    at_s: float
    site: str
    kind: RequestKind
    work: float
    user: "ThinkingUser | None" = None


def open_arrivals(job: Job, site: SiteLoad) -> Iterator[Arrival]:
    mix, random = job.mix or RequestMix(), Random(f"{job.seed}/{site.name}/work")
    return (Arrival(at_s, site.name, *mix.draw(random)) for at_s in job.arrivals_s(site))


class ThinkingUser:
    """One closed-loop user. Its pauses and its requests come in the same order, however slow the answers."""

    def __init__(self, job: Job, site: SiteLoad, number: int) -> None:
        self._job, self._site, self._number = job, site, number
        self._mix = job.mix or RequestMix()
        self._pauses = Random(f"{job.seed}/{site.name}/{number}")
        self._work = Random(f"{job.seed}/{site.name}/{number}/work")

    def next_after(self, ended_s: float) -> Arrival | None:
        """The request that follows one that ended at `ended_s`, or None if the load is over by then."""
        job, at_s = self._job, ended_s
        end_s = (job.duration_s or math.inf) if self._number < max(self._site.levels) else 0
        while (at_s := at_s + job.think_s * self._pauses.expovariate(1)) < end_s:
            if self._number < job.level(self._site, at_s):
                return Arrival(at_s, self._site.name, *self._mix.draw(self._work), self)
            if not job.think_s:
                at_s = (int(at_s / job.step_s) + 1 + 1e-6) * job.step_s  # just inside the next step, rounding aside
        return None


def first_arrivals(job: Job) -> list[Arrival]:
    """Every open-loop request and each user's first, in order of time."""
    found: list[Arrival | None] = []
    for site in job.sites:
        if site.closed_loop:
            found += (ThinkingUser(job, site, number).next_after(0) for number in range(site.users))
        else:
            found += open_arrivals(job, site)
    return sorted(filter(None, found), key=lambda arrival: arrival.at_s)
