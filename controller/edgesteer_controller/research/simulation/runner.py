"""Run one policy through a scenario."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgesteer_controller.problem.data import Floats, Solution
from edgesteer_controller.problem.feasibility import check_plan
from edgesteer_controller.research.simulation.briefing import Briefing, Policy
from edgesteer_controller.research.simulation.policies import PolicyChoice
from edgesteer_controller.research.simulation.scenario import Scenario
from edgesteer_controller.research.simulation.shares import local_plan
from edgesteer_controller.solvers.interface import warm_up


@dataclass(frozen=True, eq=False)
class Run:
    """What happened in each slot. `backlog` is the paper's virtual queue after it; `seconds` is processor time."""

    delay_s: Floats
    cost: Floats
    backlog: Floats
    forwarded: Floats
    seconds: Floats

    @property
    def mean_delay_s(self) -> float:
        return float(self.delay_s.mean())

    @property
    def mean_cost(self) -> float:
        return float(self.cost.mean())

    @property
    def seconds_per_slot(self) -> float:
        return float(self.seconds.mean())


def prepare(scenario: Scenario, policy: str, seed: int = 0) -> Policy:
    """A fresh policy for one run of the scenario. Bad options are refused here, and compiling is done here."""
    choice, first = PolicyChoice.parse(policy), scenario.problem(0)
    period_slots = scenario.period_slots or scenario.slots
    rolling = scenario.period == "rolling"
    briefing = Briefing(scenario.budget, period_slots, scenario.slots, scenario.v, seed, scenario.backlog, rolling)
    built = choice.build(briefing, first)
    if choice.name not in ("ns", "lbs", "drl"):
        warm_up("exact")
    check_plan(first, local_plan(first).flows)
    return built


def run_policy(scenario: Scenario, policy: Policy, on_plan: Callable[[int, Solution], None] | None = None) -> Run:
    record = np.zeros((5, scenario.slots))
    backlog = scenario.backlog
    for slot, problem in enumerate(scenario.problems()):
        started = time.process_time()
        solution = policy(slot, problem)
        seconds = time.process_time() - started
        check_plan(problem, solution.flows)
        if scenario.budget is not None:
            backlog = max(backlog + solution.cost - scenario.budget, 0.0)
        forwarded = solution.flows.sum() - solution.flows.trace()
        record[:, slot] = solution.delay_s, solution.cost, backlog, forwarded, seconds
        if on_plan:
            on_plan(slot, solution)
    return Run(*record)


def simulate(scenario: Scenario, policy: str = "exact", seed: int = 0) -> Run:
    return run_policy(scenario, prepare(scenario, policy, seed))
