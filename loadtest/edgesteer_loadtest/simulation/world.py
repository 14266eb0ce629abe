"""A plant's stand-ins and links in simulated time, under the requests that Locust would send."""

import math
from collections.abc import Callable
from functools import partial
from http import HTTPStatus

import numpy as np

from edgesteer_loadtest.load.arrivals import Arrival, first_arrivals
from edgesteer_loadtest.load.job import NO_ANSWER, Job
from edgesteer_loadtest.model.clock import SimulatedClock
from edgesteer_loadtest.model.network import make_ways
from edgesteer_loadtest.model.services import make_stand_in
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.results.samples import Samples

Answered = Callable[[int], object]


def simulated_job(plant: Plant, seed: int, duration_s: float, scale: float = 1.0) -> Job:
    return plant.job(dict.fromkeys(plant.sites, ""), seed, duration_s, scale)


def arrivals(plant: Plant, seed: int, duration_s: float, scale: float = 1.0) -> list[Arrival]:
    """Every open-loop request and each user's first, by time. `arrival.user.next_after` gives a user's next."""
    return first_arrivals(simulated_job(plant, seed, duration_s, scale))


class SimulatedPlant:
    """It has no proxies: a request costs its transfers, its round trip and its time at the service."""

    def __init__(self, plant: Plant) -> None:
        self.clock = SimulatedClock()
        self.body_bytes = len(plant.request.read_body())
        self.ways = make_ways(self.clock, plant.ways(), plant.uplinks_bps())
        self.stand_ins = {name: make_stand_in(self.clock, spec) for name, spec in plant.stand_ins().items()}

    def send(self, arrival: Arrival, target: str, answered: Answered, reached: Callable[[], object] = tuple) -> None:
        """Call `reached` when the request is whole at `target`, and `answered` with the status when it is back."""

        def serve() -> None:
            reached()
            if not self.stand_ins[target].admit(arrival.work, partial(answer, arrival.kind.answer_bytes, 200)):
                answer(0, HTTPStatus.SERVICE_UNAVAILABLE)

        def answer(size: int, status: int) -> None:
            self.ways[target, arrival.site].carry(size, partial(answered, status))

        self.ways[arrival.site, target].carry(self.body_bytes + arrival.kind.request_bytes, serve)

    def play(self, job: Job, route: Callable[[Arrival, Answered], str]) -> Samples:
        """Run the job to its end. `route` sends each request as it arrives, and returns where to."""
        indexes = {site.name: index for index, site in enumerate(job.sites)}
        rows: list[tuple[float, ...]] = []

        def begin(arrival: Arrival) -> None:
            waiting = True

            def end(status: int) -> None:
                nonlocal waiting
                if waiting:
                    waiting, now = False, self.clock.time()
                    forwarded = math.nan if status == NO_ANSWER else target != arrival.site
                    rows.append((indexes[arrival.site], arrival.at_s, now - arrival.at_s, 0, status, forwarded))
                    if arrival.user and (following := arrival.user.next_after(now)):
                        self.clock.call_at(following.at_s, partial(begin, following))

            target = route(arrival, end)
            self.clock.call_at(arrival.at_s + job.timeout_s, partial(end, NO_ANSWER))

        for arrival in first_arrivals(job):
            self.clock.run(until=arrival.at_s)
            begin(arrival)
        self.clock.run()
        return Samples(*np.array(rows, dtype=float).reshape(-1, 6).T)
