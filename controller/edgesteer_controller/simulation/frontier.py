"""The least delay that a budget allows, with hindsight."""

from edgesteer_controller.research.simulation.frontier import hindsight

__all__ = ["hindsight"]
