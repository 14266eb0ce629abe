"""One slot's problem: its data, its model, its checks and its file."""
