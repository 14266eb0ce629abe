"""Imitation learning: a graph network predicts each site's role, and one harmony search finds the flows.

It runs on NumPy. Only training, in `edgesteer_controller.research.learning`, needs torch.
"""

from edgesteer_controller.solvers.il.solver import search

__all__ = ["search"]
