"""The factories of a stack: their CPU limits and their load."""

from itertools import cycle, islice
from typing import NamedTuple

from edgesteer_loadtest.load.job import Job, SiteLoad

WORK_MS = 10
_STEP_S = 30.0
_NAMES = ("north", "east", "south", "west")
_SIZES = (2, 3, 4, 3.5, 2.5)
_LEAST_CPUS = 0.05  # Python needs a few seconds to start even with this much
_BUSY = 1.4  # of a factory's own capacity
_QUIET = 0.25
_BUSY_ONE_IN = 4


class Factory(NamedTuple):
    name: str
    cpus: float

    @property
    def capacity_rps(self) -> float:
        return self.cpus * 1000 / WORK_MS


def make_factories(count: int, cpus: float) -> list[Factory]:
    """Factories of different sizes, whose services share about `cpus`."""
    names = _NAMES if count <= len(_NAMES) else [f"factory{number}" for number in range(1, count + 1)]
    sizes = list(islice(cycle(_SIZES), count))
    unit = max(cpus / sum(sizes), _LEAST_CPUS / min(sizes))
    return [Factory(name, round(size * unit, 3)) for name, size in zip(names, sizes, strict=False)]


def shifting_load(factories: list[Factory]) -> Job:
    """In each step one factory in four gets more than it can serve, and the fleet as a whole has room."""
    steps = range(min(len(factories), _BUSY_ONE_IN))
    sites = [
        SiteLoad(
            factory.name,
            f"http://{factory.name}:8101/",
            [round(factory.capacity_rps * (_BUSY if index % len(steps) == step else _QUIET), 1) for step in steps],
        )
        for index, factory in enumerate(factories)
    ]
    return Job(sites=sites, step_s=_STEP_S)
