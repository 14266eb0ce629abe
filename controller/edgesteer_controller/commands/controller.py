"""`edgesteer controller`."""

from pathlib import Path

import click

from edgesteer_common.solvers import SOLVERS
from edgesteer_controller.commands.options import SOLVER_CHOICE


def _solver(text: str) -> str | None:
    """Compose passes an empty text for a variable that is not set."""
    return SOLVER_CHOICE.convert(text.strip(), None, None) if text.strip() else None


@click.command()
@click.option("--config", type=click.Path(path_type=Path), required=True, help="The controller's settings, in TOML.")
@click.option("--solver", type=_solver, metavar=f"[{'|'.join(SOLVERS)}]", help="Overrides `solver` in the settings.")
def controller(config: Path, solver: str | None) -> None:
    """Plan each slot for every service, and serve the dashboard, the metrics and the operators' API."""
    from edgesteer_common.config.settings import convert, naming, read_toml
    from edgesteer_common.runtime.host import claim_state_dir, stop_on_signal
    from edgesteer_common.runtime.logs import start_logging
    from edgesteer_controller.live.settings import ControllerSettings

    stop = stop_on_signal()
    written = read_toml(config)
    if solver:
        written = {key: value for key, value in written.items() if key.strip().lower() != "solver"} | {"solver": solver}
    settings = convert(written, ControllerSettings, str(config), config.absolute().parent)
    start_logging(settings.log_format)

    from edgesteer_controller.live.daemon import Controller
    from edgesteer_controller.web.server import serving

    with naming(config), claim_state_dir(settings.state_dir, "controller"):
        daemon = Controller(settings)
        with serving(daemon):
            daemon.run(stop)
