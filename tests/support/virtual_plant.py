"""An experiment's plant under edgesteer, in memory, on the requests that a live run and the dispatcher get."""

from edgesteer_loadtest.results.figures import measure
from edgesteer_loadtest.simulation.world import SimulatedPlant, simulated_job
from tests.support.virtual import World
from tests.support.virtual_proxy import Call

_SETTLING_S = 4  # a live run starts its load once every site has a plan


class _Shifted:
    """The world as the clock of a job that starts now."""

    def __init__(self, world, end_s):
        self._world, self._start, self._end_s = world, world.now, end_s

    def time(self):
        return self._world.now - self._start

    def call_at(self, when, callback):
        self._world.at(when + self._start, callback)

    def run(self, until=None):
        self._world.run(max((self._end_s if until is None else until) - self.time(), 0))


def plant_world(plant, seed=0, **settings):
    names = {name.id: name for name in plant.sites}
    world = World(seed, {frozenset((a, b)): plant.rtt_s(names[a], names[b]) for a in names for b in names})
    world.uplinks_bps = plant.uplinks_bps()
    world.bandwidths_bps = {(way.source, way.target): way.bandwidth_bps for way in plant.ways()}
    for name, spec in plant.stand_ins().items():
        told = {"workers": workers} if (workers := plant.workers_told(names[name])) else {}
        world.add_site(name, workers=spec.workers, service_s=spec.service_time_s, serving=spec.serving, told=told)
    world.add_controller(**settings)
    return world


def steered(plant, seed, warm_up_s, duration_s, world=None):
    """The figures of a run."""
    world = world or plant_world(plant, seed)
    world.run(_SETTLING_S)
    played, job = SimulatedPlant(plant), simulated_job(plant, seed, warm_up_s + duration_s)
    played.clock = _Shifted(world, job.duration_s + job.timeout_s)

    def route(arrival, answered):
        call = Call(arrival.work, max(arrival.kind.request_bytes, 200), arrival.kind.answer_bytes)

        def done(host, status):
            world.record(came_at, site, host, call, status)
            world.at(world.now, lambda: answered(status))

        site, came_at = world.sites[arrival.site], world.now
        site.proxy.arrive(call, done)
        return arrival.site

    return measure(str(plant.name), "edgesteer", job, played.play(job, route), warm_up_s).total


def least_connections(plant, seed, warm_up_s, duration_s):
    """The figures under HAProxy's rule, with the workers that each site is said to have for weights."""
    played, job = SimulatedPlant(plant), simulated_job(plant, seed, warm_up_s + duration_s)
    weights = {str(name): plant.workers_told(name) or 1 for name in plant.sites}
    in_flight = {source: dict.fromkeys(weights, 0) for source in weights}

    def route(arrival, answered):
        counts = in_flight[arrival.site]
        target = min(counts, key=lambda name: counts[name] and (counts[name] + 1) / weights[name])
        counts[target] = counts.pop(target) + 1  # it goes last among equals

        def end(status):
            counts[target] -= 1
            answered(status)

        played.send(arrival, target, end)
        return target

    return measure(str(plant.name), "least-connections", job, played.play(job, route), warm_up_s).total
