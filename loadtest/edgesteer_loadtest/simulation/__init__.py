"""A plant in simulated time, request by request, and the all-seeing dispatcher that policies are measured against."""

from edgesteer_loadtest.simulation.dispatcher import dispatch
from edgesteer_loadtest.simulation.world import arrivals

__all__ = ["arrivals", "dispatch"]
