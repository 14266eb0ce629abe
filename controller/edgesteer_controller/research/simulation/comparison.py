"""Policies side by side, beside hindsight, at one budget or several."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import msgspec

from edgesteer_controller.problem.data import Solution
from edgesteer_controller.research.simulation.frontier import ROUNDING, FrontierPoint, hindsight, least_budget
from edgesteer_controller.research.simulation.runner import Run, prepare, run_policy
from edgesteer_controller.research.simulation.scenario import Scenario

OnPlan = Callable[[str, float | None, int, Solution], None]
"""Is told the policy, the budget, the slot and its plan."""


class Result(msgspec.Struct, kw_only=True):
    """One policy at one budget. `least_budget` is given only if no policy could have met the budget."""

    version: int = 1
    policy: str
    budget: float | None
    slots: int
    mean_delay_s: float
    mean_cost: float
    seconds_per_slot: float
    forwarded_share: float
    worst_period_cost: float
    least_budget: float | None
    hindsight_delay_s: float | None
    hindsight_cost: float | None


def compare(
    scenario: Scenario,
    policies: Sequence[str],
    budgets: Sequence[float | None],
    *,
    seed: int,
    with_hindsight: bool,
    on_plan: OnPlan,
) -> Iterator[Result]:
    least = functools.cache(lambda: least_budget(scenario))
    for budget in budgets:
        variant = replace(scenario, budget=budget)
        best = hindsight(variant) if with_hindsight else None
        for policy in policies:
            run = run_policy(variant, prepare(variant, policy, seed), functools.partial(on_plan, policy, budget))
            yield _result(variant, policy, run, best, least)


def default_sweep(scenario: Scenario) -> list[float]:
    """Round budgets from the least that can be met to the most that is of any use."""
    least, most = least_budget(scenario), hindsight(replace(scenario, budget=None)).cost
    steps = [least + (most - least) * share for share in (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75)]
    return sorted({float(f"{budget:.3g}") for budget in (least * 1.01, *steps, most * 1.01)})


def _result(
    scenario: Scenario, policy: str, run: Run, best: FrontierPoint | None, least: Callable[[], float]
) -> Result:
    worst = scenario.worst_cost(run.cost)
    budget = scenario.budget
    unmeetable = budget is not None and worst > budget and least() > budget * (1 + ROUNDING)
    return Result(
        policy=policy,
        budget=budget,
        slots=scenario.slots,
        mean_delay_s=run.mean_delay_s,
        mean_cost=run.mean_cost,
        seconds_per_slot=run.seconds_per_slot,
        forwarded_share=float(run.forwarded.sum() / max(scenario.requests.sum(dtype=float), 1)),
        worst_period_cost=worst,
        least_budget=least() if unmeetable else None,
        hindsight_delay_s=best.delay_s if best else None,
        hindsight_cost=best.cost if best else None,
    )
