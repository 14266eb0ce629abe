"""`edgesteer controller`."""

from pathlib import Path

import click


@click.command()
@click.option("--config", type=click.Path(path_type=Path), required=True, help="The controller's settings, in TOML.")
def controller(config: Path) -> None:
    """Plan each slot for every service, and serve the dashboard, the metrics and the operators' API."""
    from edgesteer_common.config.settings import load_settings, naming
    from edgesteer_common.runtime.host import claim_state_dir, stop_on_signal
    from edgesteer_common.runtime.logs import start_logging
    from edgesteer_controller.live.settings import ControllerSettings

    stop = stop_on_signal()
    settings = load_settings(config, ControllerSettings)
    start_logging(settings.log_format)

    from edgesteer_controller.live.daemon import Controller
    from edgesteer_controller.web.server import serving

    with naming(config), claim_state_dir(settings.state_dir, "controller"):
        daemon = Controller(settings)
        with serving(daemon):
            daemon.run(stop)
