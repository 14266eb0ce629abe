"""`edgesteer demo`."""

from pathlib import Path

import click

from edgesteer_loadtest.commands.options import logs_option, make_folder, proxy_option, solver_option, time_option


@click.command()
@solver_option
@proxy_option
@click.option(
    "--broker",
    type=click.Choice(["mosquitto", "nats"], case_sensitive=False),
    help="The MQTT broker.  [default: mosquitto if it is installed]",
)
@time_option("--duration", "15s", least_s=1, help="How long each phase is measured.")
@click.option("--serve", is_flag=True, help="Keep running under shifting load, and print the dashboard's URL.")
@click.option("--port", type=click.IntRange(1, 65535), help="The dashboard's port on 127.0.0.1.  [default: a free one]")
@logs_option
def demo(
    solver: str, proxy: str, broker: str | None, duration: float, serve: bool, port: int | None, logs: Path | None
) -> None:
    """Run four factories on this machine, first unsteered and then steered.

    Starts a broker, a controller, and for each factory an agent, a proxy and a stand-in service, all on loopback. It
    takes about a minute and leaves nothing behind.
    """
    from edgesteer_loadtest.demo import Demo
    from edgesteer_loadtest.rig.brokers import default_broker

    chosen = Demo(solver, proxy, broker or default_broker(), port, logs)
    make_folder("--logs", logs)
    if serve:
        chosen.serve()
    else:
        chosen.compare(duration)
