"""`edgesteer experiment`."""

from pathlib import Path

import click

from edgesteer_common.config.values import Rate
from edgesteer_common.errors import UserError
from edgesteer_loadtest.commands.options import (
    json_option,
    links_option,
    logs_option,
    make_folder,
    out_option,
    protocol_option,
    proxy_option,
    repeats_option,
    seed_option,
    time_option,
)
from edgesteer_loadtest.load.job import WireProtocol
from edgesteer_loadtest.plants.catalogue import DEFAULT_GROUP, GROUPS, choose_plants, save_random_plants
from edgesteer_loadtest.policies import DEFAULT_POLICIES, POLICIES, choose_policies
from edgesteer_loadtest.rig.shaping import Shaper

_MAX_LOAD_SCALE = 1000
_EPILOG = "\n\n".join(
    [
        *(f"\b\nThe {group} plants:\n  " + "\n  ".join(GROUPS[group]) for group in ("mild", "rough")),
        "Choose a whole group with mild, rough or all. Add :SEED to a rough plant's name, or to rough, for random "
        "plants of the same kind; random:SEED chooses the kind too.",
        "\b\nPolicies (* by default):\n  " + "\n  ".join(name + " *" * (name in DEFAULT_POLICIES) for name in POLICIES),
    ]
)


@click.command(epilog=_EPILOG)
@click.option(
    "--plant", "plant_choices", multiple=True, metavar="NAME|FILE", help=f"Repeat for more.  [default: {DEFAULT_GROUP}]"
)
@click.option("--policy", "policy_choices", multiple=True, metavar="NAME|all", help="Repeat for more.")
@time_option("--duration", "20s", least_s=1, help="How long each run is measured.")
@time_option("--warm-up", "5s", least_s=0, help="Load before that, which is not counted.")
@repeats_option(3)
@seed_option
@click.option("--load-scale", type=float, default=1.0, help="Multiply all load: 0.2 is light, 2 overloads the fleet.")
@click.option(
    "--jobs",
    type=click.IntRange(1, 32),
    default=1,
    show_default=True,
    help="Runs at once. They share the CPU; a warning tells when that spoils a result.",
)
@proxy_option
@protocol_option
@links_option("relay")
@click.option("--budget", type=Rate.parse, metavar="RATE", help="Forwards that edgesteer may make, such as 50/s.")
@time_option("--budget-period", "10s", least_s=1, help="The span over which the budget must hold.")
@out_option
@logs_option
@json_option
def experiment(
    plant_choices: tuple[str, ...],
    policy_choices: tuple[str, ...],
    duration: float,
    warm_up: float,
    repeats: int,
    seed: int,
    load_scale: float,
    jobs: int,
    proxy: str,
    protocol: WireProtocol,
    links: str,
    budget: float | None,
    budget_period: float,
    out: Path,
    logs: Path | None,
    as_json: bool,
) -> None:
    """Compare edgesteer with the proxies' own balancers on live traffic.

    Runs each policy on each plant under the same seeded load from Locust, prints tables, and writes an HTML report and
    CSVs. A plant file describes sites of your own, or aims the load at gateways that you have deployed.
    """
    shaper = Shaper() if links == "kernel" else None  # before the imports below start threads

    from edgesteer_loadtest.experiment import run_experiment
    from edgesteer_loadtest.rig.steering import Budget
    from edgesteer_loadtest.trial import Conditions, check_ready, schedule

    if not 0 < load_scale <= _MAX_LOAD_SCALE:
        raise UserError(f"--load-scale {load_scale:g}: write a number above 0 and up to {_MAX_LOAD_SCALE}, such as 0.5")
    plants = choose_plants(plant_choices, load_scale)
    if policy_choices and all(plant.is_deployed for plant in plants):
        raise UserError("--policy has no effect on your own gateways, which run what you deployed. Leave it out.")
    if shaper and any(plant.is_deployed for plant in plants):
        raise UserError("--links kernel shapes made-up links, and cannot reach your own gateways. Leave it out.")
    trials = schedule(plants, choose_policies(policy_choices), range(seed, seed + repeats))
    limit = None if budget is None else Budget(float(budget), budget_period)
    conditions = Conditions(warm_up, duration, load_scale, proxy, limit, logs, jobs, protocol, shaper)
    check_ready(trials, conditions)
    make_folder("--out", out)
    make_folder("--logs", logs)
    save_random_plants(plants, out)
    run_experiment(trials, conditions, out, as_json)
