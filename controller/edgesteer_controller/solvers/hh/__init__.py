"""The paper's hierarchical heuristic: a particle swarm picks each site's role, and harmony search finds the flows."""

from edgesteer_controller.solvers.hh.swarm import search

__all__ = ["search"]
