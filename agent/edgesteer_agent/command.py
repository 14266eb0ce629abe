"""`edgesteer agent`."""

import socket
from contextlib import AbstractContextManager
from pathlib import Path

import click

_FIXED = ("site", "state_dir", "proxy", "existing")


@click.command()
@click.option("--config", type=click.Path(path_type=Path), required=True, help="The agent's settings, in TOML.")
@click.option(
    "--validate", is_flag=True, help="Only read the settings and certificates, and exit with 1 if one is bad."
)
def agent(config: Path, validate: bool) -> None:
    """Run one site: its proxy, its reports and the plans that come back.

    SIGHUP applies changed settings and certificates. SIGTERM or Ctrl-C lets requests finish and stops the proxy. After
    any other end the proxy keeps serving, and the next agent adopts it.
    """
    from edgesteer_common.runtime.signals import Signals, run_new_code

    signals = Signals()

    from edgesteer_agent.daemon import Agent
    from edgesteer_agent.settings.agent import AgentSettings
    from edgesteer_agent.settings.certificates import pem_files
    from edgesteer_common.config.settings import load_settings, naming
    from edgesteer_common.runtime.host import claim_state_dir
    from edgesteer_common.runtime.logs import start_logging
    from edgesteer_common.runtime.port import Port
    from edgesteer_common.runtime.programs import require_proxy
    from edgesteer_common.runtime.reloading import Reloader

    def read() -> AgentSettings:
        settings = load_settings(config, AgentSettings)
        with naming(config):
            settings.check_credentials()
            pem_files(settings)
            if not settings.existing:
                require_proxy(settings.proxy)
        return settings

    def apply(settings: AgentSettings) -> None:
        with metrics.moving(settings.metrics):
            daemon.reload(settings)

    def serve_metrics(listener: socket.socket) -> AbstractContextManager[None]:
        from edgesteer_agent.metrics import serving_metrics  # it takes memory, so load it only on need

        return serving_metrics(daemon, settings.site, listener)

    reloader = Reloader("agent", config, read, _FIXED, signals)
    if validate:
        return
    settings = reloader.settings
    start_logging(settings.log_format)
    with naming(config), claim_state_dir(settings.state_dir, "agent"):
        daemon, metrics = Agent(settings), Port("metrics", serve_metrics)
        metrics.open(settings.metrics)
        with reloader.watching(apply):
            daemon.run(signals.stop, lambda: signals.is_upgrading)
        if signals.is_upgrading:
            metrics.close(for_upgrade=True)
            run_new_code()
