"""`edgesteer check` for an agent's settings."""

from edgesteer_agent.checks.site import run

__all__ = ["run"]
