"""The public Python API. These names keep working in later releases; other modules may change."""

from edgesteer_common.errors import UserError
from edgesteer_controller.feasibility import InfeasiblePlan, check_plan
from edgesteer_controller.model import Score, evaluate
from edgesteer_controller.problem import Infeasible, Problem, Solution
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
