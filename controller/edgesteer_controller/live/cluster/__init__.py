"""Which controller leads, and which agents are there."""
