"""`edgesteer compose`."""

import re
from pathlib import Path

import click

from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import MAX_SITES

_MAX_CPUS = 4096


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--factories", type=click.IntRange(1, MAX_SITES), default=4, show_default=True)
@click.option("--cpus", type=float, default=1.0, show_default=True, help="The CPUs that all the services share.")
@click.option("--name", default="edgesteer", show_default=True, help="The Compose project's name.")
@click.option("--force", is_flag=True, help="Replace files that differ.")
def compose(folder: Path, factories: int, cpus: float, name: str, force: bool) -> None:
    """Write a Docker Compose stack into FOLDER: a broker, a controller, factories and their load."""
    from edgesteer_loadtest.stack.factories import make_factories
    from edgesteer_loadtest.stack.files import stack_files
    from edgesteer_loadtest.stack.source import checkout, installed_source

    if not re.fullmatch(r"[a-z][a-z0-9_-]{0,31}", name):
        raise UserError(f"--name {name!r}: use up to 32 small letters, digits, - and _, and start with a letter.")
    if not 0 < cpus <= _MAX_CPUS:
        raise UserError(f"--cpus {cpus:g}: write a number above 0 and up to {_MAX_CPUS}, such as 1.5.")
    made, home, source = make_factories(factories, cpus), folder.resolve(), checkout()
    files = {path: text.encode() for path, text in stack_files(made, name, home, source or home / "source").items()}
    if source is None:
        files |= {f"source/{path}": data for path, data in installed_source().items()}
    try:
        _write(folder, files, force)
    except OSError as error:
        raise UserError(f"{error.filename}: cannot write there: {error.strerror}. Choose another folder.") from None
    click.echo(f"Wrote {factories} factories, with {sum(factory.cpus for factory in made):.2f} CPUs, to {folder}.")
    click.echo("Start them in that folder: docker compose up --build")


def _write(folder: Path, files: dict[str, bytes], force: bool) -> None:
    for name, data in files.items():
        if not force and (path := folder / name).exists() and path.read_bytes() != data:
            raise UserError(f"{path} exists and would change. Add --force to replace it, or name another folder.")
    for name, data in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        path.chmod(0o644)  # the containers' user reads it, whatever the umask
