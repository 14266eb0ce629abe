"""The `edgesteer` command. Subcommands are entry points, loaded on use."""

import io
import os
import sys
from importlib.metadata import entry_points
from typing import Any

import click

from edgesteer_common.errors import UserError

_EXTRA_OF_MODULE = {
    **dict.fromkeys(("torch", "torch_geometric", "stable_baselines3", "gymnasium"), "learn"),
    **dict.fromkeys(("locust", "gevent", "tomli_w"), "demo"),
    **dict.fromkeys(
        ("numpy", "numba", "fastapi", "uvicorn", "plotly", "rich", "cryptography", "safetensors"), "controller"
    ),
}
_EXTRA_OF_COMMAND = {"train": "learn", **dict.fromkeys(("demo", "experiment", "compose", "quickstart", "load"), "demo")}


class _Subcommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(entry_points(group="edgesteer.commands").names)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for entry in entry_points(group="edgesteer.commands", name=cmd_name):
            command: click.Command = entry.load()
            return command
        return None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except UserError as error:
            raise click.ClickException(str(error)) from None
        except ModuleNotFoundError as error:
            if (extra := _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])) is None:
                raise
            extra = _EXTRA_OF_COMMAND.get(ctx.invoked_subcommand or "", extra)
            raise click.ClickException(
                f"this needs {error.name}, from the '{extra}' extra. Install it: pip install 'edgesteer[{extra}]'"
            ) from None
        except BrokenPipeError:
            # The reader has gone, as after `| head`. Without this, Python complains again as it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(1)


@click.group(cls=_Subcommands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="edgesteer")
def main() -> None:
    """Steer HTTP requests between sites for the lowest latency that a forwarding budget allows."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not crash a command in an ASCII locale
