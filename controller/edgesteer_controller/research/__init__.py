"""Offline work: the simulator, imitation learning, and the paper's evaluation."""
