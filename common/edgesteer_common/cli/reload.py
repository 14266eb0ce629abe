"""`edgesteer reload`."""

import socket
import time
from pathlib import Path

import click

from edgesteer_common.cli.check import role_of
from edgesteer_common.config.settings import convert, read_toml
from edgesteer_common.errors import UserError

_START_S = 60.0


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
def reload(file: Path) -> None:
    """Make the agent or controller that runs on FILE read it again, with its certificates, and say how that went.

    No request is refused or cut. If edgesteer has been upgraded, the new code takes over. If the settings are refused,
    the old ones stay in force and this exits with 1. SIGHUP does the same, but tells only the daemon's log.
    """
    from edgesteer_common.cli.diagnosis import is_held
    from edgesteer_common.runtime.reloading import APPLIED, UPGRADING, socket_path

    written = {key.strip().lower().replace("-", "_"): value for key, value in read_toml(file).items()}
    if "state_dir" not in written:
        raise UserError(f"{file}: state_dir is missing. Add it.")
    role, state_dir = (
        role_of(written),
        convert(written["state_dir"], Path, f"{file}: state_dir", file.absolute().parent),
    )
    if not is_held(state_dir / f"{role}.lock"):
        raise UserError(f"{file}: state_dir = '{state_dir}': no {role} runs there. Start it, or run this as its user")
    if (outcome := _ask(socket_path(state_dir, role))) == UPGRADING:
        click.echo("edgesteer was installed anew: waiting for the new code", err=True)
        outcome = _ask(socket_path(state_dir, role))
    if outcome != APPLIED:
        raise UserError(f"{outcome.rstrip('.')}. The old settings stay in force.")
    click.echo(f"The {role} has applied {file}")


def _ask(path: Path) -> str:
    """Tries until it is answered, since the daemon may be starting."""
    from edgesteer_common.runtime.host import short_path

    deadline = time.monotonic() + _START_S
    while True:
        try:
            with socket.socket(socket.AF_UNIX) as connection, short_path(path) as name:
                connection.connect(name)
                if answer := connection.makefile("rb").read():
                    return answer.decode(errors="replace")
        except PermissionError:
            raise UserError(f"this user may not open {path}. Run this as the daemon's user, or as root") from None
        except OSError:
            pass
        if time.monotonic() > deadline:
            raise UserError(
                f"no answer on {path} in {_START_S:g} s. See the daemon's log; an old release cannot reload"
            )
        time.sleep(0.1)
