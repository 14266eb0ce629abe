"""The policies by name: three solvers under the budget's price, the paper's six baselines, and a token bucket."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, NamedTuple, TypeVar

import msgspec
import numpy as np

from edgesteer_common.config.settings import convert
from edgesteer_common.errors import UserError
from edgesteer_common.solvers import SOLVERS
from edgesteer_controller.budget import Pacer
from edgesteer_controller.problem import validation
from edgesteer_controller.problem.data import Problem, Solution
from edgesteer_controller.research.simulation import genetic
from edgesteer_controller.research.simulation.briefing import Briefing, Policy
from edgesteer_controller.research.simulation.bucket import BucketOptions, TokenBucket
from edgesteer_controller.research.simulation.frontier import within
from edgesteer_controller.research.simulation.priced import Priced
from edgesteer_controller.research.simulation.shares import local_plan, plan_by_shares
from edgesteer_controller.solvers.interface import solve

MAX_SH_SITES = 300
MAX_DRL_SITES = 50

T = TypeVar("T")


class PolicyChoice(NamedTuple):
    """A policy as users write it: `hh`, `kg:k=10` or `sh:population=50,generations=100`."""

    text: str
    name: str
    options: Mapping[str, str]

    @classmethod
    def parse(cls, text: str) -> "PolicyChoice":
        word, _, rest = text.partition(":")
        name = validation.choice("--policy", word, tuple(_BUILDERS))
        pairs = [pair.partition("=") for pair in re.split(r",(?=\s*\w+\s*=)", rest) if pair.strip()]
        if not all(equals for _, equals, _ in pairs):
            validation.refuse("--policy", text, "write options as name:key=value,key=value, such as kg:k=10")
        options = {key.strip().lower(): value.strip() for key, _, value in pairs}
        return cls(f"{name}:{rest.strip()}" if options else name, name, options)

    def settings(self, kind: type[T]) -> T:
        return convert(self.options, kind, f"--policy {self.name}")

    def build(self, briefing: Briefing, fleet: Problem) -> Policy:
        """The policy, ready and compiled. `fleet` is the first slot."""
        if self.options and self.name in ("myopic", "ns", "lbs"):
            validation.refuse("--policy", self.text, f"{self.name} has no options")
        return _BUILDERS[self.name](self, briefing, fleet)


class _GreedyOptions(msgspec.Struct):
    k: Annotated[int, msgspec.Meta(ge=1)] = 1


def _solver(choice: PolicyChoice, briefing: Briefing, fleet: Problem) -> Policy:
    def solver(problem: Problem, seed: int, last: Solution | None) -> Solution:
        return solve(problem, choice.name, seed=seed, warm_start=last, options=choice.options)

    solver(fleet, 0, None)
    return Priced(briefing, solver)


def _myopic(_choice: PolicyChoice, briefing: Briefing, _fleet: Problem) -> Policy:
    """The least delay that the period's budget so far, less the spend so far, pays for."""
    saved, books = 0.0, Pacer(briefing.budget, briefing.period_slots, late_slots=0)

    def plan(slot: int, problem: Problem) -> Solution:
        nonlocal saved
        saved = (saved if slot % briefing.period_slots else 0.0) + (
            np.inf if briefing.budget is None else briefing.budget
        )
        solution = within(problem, min(saved, books.room()) if briefing.rolling and briefing.budget else saved)
        saved -= solution.cost
        if briefing.rolling:
            books.charge(solution.cost)
        return solution

    return plan


def _bucket(choice: PolicyChoice, briefing: Briefing, _fleet: Problem) -> Policy:
    return TokenBucket(briefing, choice.settings(BucketOptions))


def _k_greedy(choice: PolicyChoice, _briefing: Briefing, _fleet: Problem) -> Policy:
    """The least delay at any cost in every `k`th slot, and no scheduling in between."""
    k = choice.settings(_GreedyOptions).k
    return lambda slot, problem: local_plan(problem) if slot % k else solve(problem)


def _no_scheduling(_choice: PolicyChoice, _briefing: Briefing, _fleet: Problem) -> Policy:
    return lambda _slot, problem: local_plan(problem)


def _load_balanced(_choice: PolicyChoice, _briefing: Briefing, _fleet: Problem) -> Policy:
    """Every site splits its requests in proportion to the servers' capacities."""
    return lambda _slot, problem: plan_by_shares(problem, np.tile(problem.capacity_hz, (problem.sites, 1)))


def _standard_heuristic(choice: PolicyChoice, briefing: Briefing, fleet: Problem) -> Policy:
    options = choice.settings(genetic.GeneticOptions)
    _check_size(choice, fleet, MAX_SH_SITES)
    genetic.evolve(fleet, genetic.GeneticOptions(2, 1), 0)
    return Priced(briefing, lambda problem, seed, _last: genetic.evolve(problem, options, seed))


def _reinforcement(choice: PolicyChoice, briefing: Briefing, fleet: Problem) -> Policy:
    _check_size(choice, fleet, MAX_DRL_SITES)
    from edgesteer_controller.research.simulation import reinforcement

    return reinforcement.Learner(briefing, fleet, choice.settings(reinforcement.LearnerOptions))


def _check_size(choice: PolicyChoice, fleet: Problem, most_sites: int) -> None:
    if fleet.sites > most_sites:
        raise UserError(f"--policy {choice.name}: {fleet.sites} sites are over its limit of {most_sites}. Use exact.")


_BUILDERS: dict[str, Callable[[PolicyChoice, Briefing, Problem], Policy]] = {
    **dict.fromkeys(SOLVERS, _solver),
    "myopic": _myopic,
    "kg": _k_greedy,
    "ns": _no_scheduling,
    "lbs": _load_balanced,
    "sh": _standard_heuristic,
    "drl": _reinforcement,
    "bucket": _bucket,
}
POLICIES = tuple(name for name in _BUILDERS if name != "bucket")
"""The paper's nine, which `all` stands for."""
