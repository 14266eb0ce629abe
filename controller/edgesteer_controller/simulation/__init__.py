"""The simulator's public names. Its code is in `research.simulation`."""
