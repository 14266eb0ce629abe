"""Run one policy through a scenario."""

from edgesteer_controller.research.simulation.runner import Run, simulate

__all__ = ["Run", "simulate"]
