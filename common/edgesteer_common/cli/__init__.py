"""The `edgesteer` command, and `check`."""

from edgesteer_common.cli.entry import main

__all__ = ["main"]
