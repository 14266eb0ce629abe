"""Read a scenario."""

from edgesteer_controller.research.simulation.scenario_file import load_scenario

__all__ = ["load_scenario"]
