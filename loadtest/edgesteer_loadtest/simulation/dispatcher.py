"""The all-seeing dispatcher: it sends each request where it expects it to end soonest.

It sees every queue, every transfer and every request on its way, with no delay. It knows the plant's speeds and its mix
of requests, but neither the kind nor the work of any one request, and nothing of those still to come.
"""

import itertools
import math

from edgesteer_loadtest.load.arrivals import Arrival
from edgesteer_loadtest.load.mix import RequestMix
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.policies import DISPATCHER
from edgesteer_loadtest.results.figures import TrialResult, measure
from edgesteer_loadtest.simulation.outlook import StayEstimator
from edgesteer_loadtest.simulation.world import Answered, SimulatedPlant, simulated_job


def dispatch(plant: Plant, seed: int, warm_up_s: float, duration_s: float, scale: float = 1.0) -> TrialResult:
    """Its figures on the requests that a live run with the same arguments gets."""
    job = simulated_job(plant, seed, warm_up_s + duration_s, scale)
    world = SimulatedPlant(plant)
    samples = world.play(job, AllSeeingDispatcher(world, plant.mix).route)
    return measure(str(plant.name), DISPATCHER, job, samples, warm_up_s)


class AllSeeingDispatcher:
    def __init__(self, world: SimulatedPlant, mix: RequestMix) -> None:
        self._world = world
        self._estimator = StayEstimator(mix)
        self._request_bytes, self._answer_bytes = world.body_bytes + mix.mean_request_bytes, mix.mean_answer_bytes
        self._tickets = itertools.count()
        self._due_at: dict[str, dict[int, float]] = {target: {} for target in world.stand_ins}
        # For each source, every target with what it takes when all is idle: the best first, and home before its equals.
        self._idle_s: dict[str, list[tuple[float, bool, str]]] = {}
        for source, target in world.ways:
            if stand_in := world.stand_ins.get(target):
                idle_s = sum(self._trips_s(source, target)) + self._estimator.least_s(stand_in)
                self._idle_s.setdefault(source, []).append((idle_s, source != target, target))
        for targets in self._idle_s.values():
            targets.sort()

    def route(self, arrival: Arrival, answered: Answered) -> str:
        target = self._choose(arrival.site)
        ticket, due_at = next(self._tickets), self._due_at[target]
        due_at[ticket] = self._world.clock.time() + self._trips_s(arrival.site, target)[0]
        self._world.send(arrival, target, answered, reached=lambda: due_at.pop(ticket))
        return target

    def _choose(self, source: str) -> str:
        targets = self._idle_s[source]
        best_s, best = math.inf, targets[0][2]
        for idle_s, _, target in targets if len(targets) > 1 else ():
            if idle_s >= best_s:
                break
            if (expected_s := self._expected_s(source, target)) < best_s:
                best_s, best = expected_s, target
        return best

    def _expected_s(self, source: str, target: str) -> float:
        there_s, back_s = self._trips_s(source, target)
        now, stand_in = self._world.clock.time(), self._world.stand_ins[target]
        ahead_s = sorted(max(0.0, at - now) for at in self._due_at[target].values() if at <= now + there_s)
        if stand_in.held + len(ahead_s) >= stand_in.spec.limit:
            return math.inf
        return there_s + self._estimator.stay_s(stand_in, ahead_s, there_s) + back_s

    def _trips_s(self, source: str, target: str) -> tuple[float, float]:
        ways = self._world.ways
        return ways[source, target].expected_s(self._request_bytes), ways[target, source].expected_s(self._answer_bytes)
