"""The exact solver: a convex min-cost flow, under branch and bound where there is an energy term."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from edgesteer_controller.problem import validation
from edgesteer_controller.problem.data import Ints, Problem, Solution
from edgesteer_controller.problem.model import score
from edgesteer_controller.solvers.exact.branch import Tree
from edgesteer_controller.solvers.exact.flow import GAP, NO_PRICES, Flow, solve_flow
from edgesteer_controller.solvers.exact.repair import repair
from edgesteer_controller.solvers.interface import Found


def search(
    problem: Problem, *, seed: int, deadline_s: float | None, warm_start: Solution | None, options: Mapping[str, Any]
) -> Found:
    """Nothing here is random, so `seed` has no effect."""
    for key in options:
        validation.refuse(key, options[key], "the exact solver has no options; remove it, or choose another solver")
    stop_at = math.inf if deadline_s is None else time.perf_counter() + deadline_s
    known_prices = warm_start.hint.prices if warm_start and isinstance(warm_start.hint, Flow) else NO_PRICES
    if warm_start and len(known_prices) != 2 * problem.sites + 1:
        known_prices = NO_PRICES
    root = solve_flow(problem.packed, known_prices, stop_at)
    if root.objective == math.inf:
        return Found(_best_repair(problem, root, warm_start), root.bound, None, root)
    if root.bound >= root.objective * (1 - GAP) or problem.energy_factor * problem.backlog == 0:
        return Found(root.flows, root.bound, None, root)
    tree = Tree(problem, root, stop_at)
    bound = tree.explore()
    return Found(tree.flows, bound, None, root)


def _best_repair(problem: Problem, unfinished: Flow, warm_start: Solution | None) -> Ints:
    """The best of three plans: the unfinished one, the one that forwards least, and the earlier one."""
    starts = [unfinished.flows, np.zeros(unfinished.flows.shape, np.int64)]
    if warm_start:
        starts.append(np.require(warm_start.flows, np.int64, ["C", "W"]))
    plans = (repair(problem.packed, flows) for flows in starts)
    return min(plans, key=lambda flows: score(problem.packed, flows)[2])
