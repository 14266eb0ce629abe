"""The registry of solvers. Each is the module `edgesteer_controller.solvers.NAME`."""

from typing import TYPE_CHECKING, Literal

SOLVERS = ("exact", "hh", "il")
DEFAULT_SOLVER = SOLVERS[0]

if TYPE_CHECKING:
    SolverName = str
else:
    SolverName = Literal[SOLVERS]
