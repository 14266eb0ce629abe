"""The agent's settings file."""
