"""The public Python API. These names keep working in later releases; other modules may change."""

from edgesteer_common.errors import UserError
from edgesteer_controller.problem.data import Infeasible, Problem, Solution
from edgesteer_controller.problem.feasibility import InfeasiblePlan, check_plan
from edgesteer_controller.problem.model import Score, evaluate
from edgesteer_controller.solvers.interface import solve, warm_up

__all__ = [
    "Infeasible",
    "InfeasiblePlan",
    "Problem",
    "Score",
    "Solution",
    "UserError",
    "check_plan",
    "evaluate",
    "solve",
    "warm_up",
]
