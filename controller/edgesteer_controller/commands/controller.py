"""`edgesteer controller`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from edgesteer_common.solvers import SOLVERS
from edgesteer_controller.commands.options import SOLVER_CHOICE

if TYPE_CHECKING:
    from edgesteer_controller.live.settings import ControllerSettings


def _solver(text: str) -> str | None:
    """Compose passes an empty text for a variable that is not set."""
    return SOLVER_CHOICE.convert(text.strip(), None, None) if text.strip() else None


@click.command()
@click.option("--config", type=click.Path(path_type=Path), required=True, help="The controller's settings, in TOML.")
@click.option("--solver", type=_solver, metavar=f"[{'|'.join(SOLVERS)}]", help="Overrides `solver` in the settings.")
@click.option(
    "--validate", is_flag=True, help="Only read the settings and certificates, and exit with 1 if one is bad."
)
def controller(config: Path, solver: str | None, validate: bool) -> None:
    """Plan each slot for every service, and serve the dashboard, the metrics and the operators' API.

    SIGHUP applies changed settings and certificates.
    """
    from edgesteer_common.runtime.signals import Signals, run_new_code

    signals = Signals()

    from edgesteer_common.config.settings import naming
    from edgesteer_common.runtime.host import claim_state_dir
    from edgesteer_common.runtime.logs import start_logging
    from edgesteer_common.runtime.reloading import Reloader

    reloader = Reloader("controller", config, lambda: _read(config, solver), ["state_dir"], signals)
    settings = reloader.settings
    start_logging(settings.log_format)

    from edgesteer_controller.live.daemon import Controller
    from edgesteer_controller.live.planning.planner import compile_all
    from edgesteer_controller.web.server import serving

    def apply(changed: "ControllerSettings") -> None:
        with web.changing(changed):
            daemon.reload(changed)

    with naming(config):
        if validate:
            compile_all(settings)
            return
        with claim_state_dir(settings.state_dir, "controller"):
            daemon = Controller(settings)
            with serving(daemon) as web, reloader.watching(apply):
                daemon.run(signals.stop)
                web.port.close(for_upgrade=signals.is_upgrading)
    if signals.is_upgrading:
        run_new_code()


def _read(config: Path, solver: str | None) -> "ControllerSettings":
    from edgesteer_common.config.settings import convert, naming, read_toml
    from edgesteer_controller.live.settings import ControllerSettings
    from edgesteer_controller.live.token import given_token

    written = read_toml(config)
    if solver:
        written = {key: value for key, value in written.items() if key.strip().lower() != "solver"} | {"solver": solver}
    settings = convert(written, ControllerSettings, str(config), config.absolute().parent)
    with naming(config):
        settings.check_credentials()
        given_token(settings.token_file)
    return settings
