"""Imitation learning: collect an expert's roles, and train the model that the `il` solver uses."""
