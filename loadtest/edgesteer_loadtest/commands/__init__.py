"""Subcommands. Each module imports its extra only when the command runs, so `--help` works without it."""
