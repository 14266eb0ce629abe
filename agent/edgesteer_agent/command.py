"""`edgesteer agent`."""

from pathlib import Path

import click


@click.command()
@click.option("--config", type=click.Path(path_type=Path), required=True, help="The agent's settings, in TOML.")
def agent(config: Path) -> None:
    """Run one site: its proxy, its reports and the plans that come back.

    SIGTERM or Ctrl-C drains the proxy and stops it. After any other end the proxy keeps serving, and the next agent
    adopts it.
    """
    from edgesteer_agent.daemon import Agent
    from edgesteer_agent.settings.agent import AgentSettings
    from edgesteer_common.config.settings import load_settings, naming
    from edgesteer_common.runtime.host import claim_state_dir, stop_on_signal
    from edgesteer_common.runtime.logs import start_logging

    stop = stop_on_signal()
    settings = load_settings(config, AgentSettings)
    start_logging(settings.log_format)
    with naming(config), claim_state_dir(settings.state_dir, "agent"):
        daemon = Agent(settings)
        if settings.metrics:
            from edgesteer_agent.metrics import serve_metrics

            serve_metrics(daemon, settings.site, settings.metrics)
        daemon.run(stop)
