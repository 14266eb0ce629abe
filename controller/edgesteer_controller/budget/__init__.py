"""Turn a budget into a price for each slot. No I/O and no clock: the simulator and the controller share this."""

from edgesteer_controller.budget.pacer import Pacer
from edgesteer_controller.budget.state import PacerState

__all__ = ["Pacer", "PacerState"]
