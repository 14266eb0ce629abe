"""Run the experiments' simulations, each once, on as many processes as allowed."""

import importlib.util
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar

from rich.progress import Progress

from edgesteer_controller.research.simulation.generators import generate
from edgesteer_controller.research.simulation.runner import Run, simulate
from edgesteer_controller.research.simulation.scenario import Scenario

K = TypeVar("K")
J = TypeVar("J", bound=Hashable)
R = TypeVar("R")

PAPER_V = 1e8
PAPER_BUDGET = 20.0
TOLERANCE = 1.01
"""A budget counts as held if the mean cost is at most this many times it."""


@dataclass(frozen=True)
class Mode:
    """How much to run. `scaling_slots` is for the fleets of 5 to 30 sites."""

    name: str
    slots: int
    scaling_slots: int
    vs: tuple[float, ...]
    drl_vs: tuple[float, ...]
    drl_steps: int
    fleets: tuple[int, ...] = (5, 10, 15, 20, 25, 30)
    seed: int = 0

    @property
    def drl(self) -> str | None:
        """The DRL policy, if what it needs is installed."""
        return f"drl:steps={self.drl_steps}" if importlib.util.find_spec("stable_baselines3") else None


_VS = tuple(10.0**power for power in range(3, 13))
FULL = Mode("full", slots=1000, scaling_slots=200, vs=_VS, drl_vs=_VS, drl_steps=8192)
QUICK = Mode("quick", slots=120, scaling_slots=15, vs=_VS, drl_vs=_VS[::3], drl_steps=2048)


class Simulation(NamedTuple):
    """One policy on the paper's table. `budget` is for every five sites."""

    policy: str
    slots: int
    seed: int
    v: float | Literal["auto"] = "auto"
    sites: int = 5
    match: str = "low"
    budget: float = PAPER_BUDGET
    backlog: float = 0.0

    def scenario(self) -> Scenario:
        table = generate("paper", sites=self.sites, slots=self.slots, seed=self.seed, match=self.match)
        return replace(table, v=self.v, budget=self.budget * self.sites / 5, backlog=self.backlog)


class Lab:
    def __init__(self, mode: Mode, executor: Executor, progress: Progress) -> None:
        self.mode = mode
        self._executor = executor
        self._progress = progress
        self._futures: dict[Hashable, Future[Any]] = {}

    def job(self, policy: str, **changes: Any) -> Simulation:
        return Simulation(policy, self.mode.slots, self.mode.seed)._replace(**changes)

    def runs(self, jobs: Mapping[K, Simulation]) -> dict[K, Run]:
        return self.each(_simulate, jobs)

    def each(self, work: Callable[[J], R], jobs: Mapping[K, J]) -> dict[K, R]:
        """The result of `work` for each job, by the job's key. Jobs start last first: list the long ones last."""
        for job in reversed(list(jobs.values())):
            if (work, job) not in self._futures:
                self._futures[work, job] = self._executor.submit(work, job)
        futures = {key: self._futures[work, job] for key, job in jobs.items()}
        task = self._progress.add_task("Simulating", total=len(set(futures.values())))
        for future in as_completed(set(futures.values())):
            future.result()
            self._progress.advance(task)
        self._progress.remove_task(task)
        return {key: future.result() for key, future in futures.items()}


def _simulate(job: Simulation) -> Run:
    return simulate(job.scenario(), job.policy, job.seed)
