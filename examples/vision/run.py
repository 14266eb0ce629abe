"""Compare edgesteer with other policies in front of a real picture classifier. See README.md."""

import dataclasses
import os
import sys
from pathlib import Path

import click

from edgesteer_common.errors import UserError
from edgesteer_loadtest.commands import options
from edgesteer_loadtest.load.job import WireProtocol
from edgesteer_loadtest.plant import Plant, load_plant
from edgesteer_loadtest.policies import Policy, choose_policies
from edgesteer_loadtest.rig.processes import Children, children, interruptible
from edgesteer_loadtest.rig.shaping import Shaper

HERE = Path(__file__).parent.resolve()
_POLICIES = "edgesteer,direct,least-connections"
_NEED_LOAD_REPORTS = ("load-based", "load-aware-locality")
_CORES_FOR_THE_REST = 0.5  # Locust, the proxies, the agents and the links


class _Command(click.Command):
    def invoke(self, ctx: click.Context) -> None:
        try:
            with interruptible():
                super().invoke(ctx)
        except UserError as error:
            raise click.ClickException(str(error)) from None


@click.command(cls=_Command, context_settings={"max_content_width": 120})
@click.option("--plant", "plant_file", type=Path, default=HERE / "plant.toml", metavar="FILE", help="Your own sites.")
@click.option("--policy", "policy_choices", multiple=True, default=[_POLICIES], metavar="NAME", show_default=True)
@options.time_option("--duration", "40s", least_s=1, help="How long each run is measured.")
@options.time_option("--warm-up", "20s", least_s=0, help="Load before that, which is not counted.")
@options.repeats_option(1)
@options.seed_option
@options.proxy_option
@options.protocol_option
@options.links_option("kernel")
@options.out_option
@options.logs_option
@options.json_option
def main(
    plant_file: Path,
    policy_choices: tuple[str, ...],
    duration: float,
    warm_up: float,
    repeats: int,
    seed: int,
    proxy: str,
    protocol: WireProtocol,
    links: str,
    out: Path,
    logs: Path | None,
    as_json: bool,
) -> None:
    """Run ResNet-18 at several sites under each policy in turn, print a table, and write a report."""
    plant, policies = _read_plant(plant_file), _choose(policy_choices)
    options.make_folder("--out", out)
    options.make_folder("--logs", logs)
    with children(logs) as group:
        model = _fetch_model(group)
        shaper = Shaper() if links == "kernel" else None  # after the download, and before imports that start threads

        from servers import Classifiers

        from edgesteer_loadtest.experiment import run_experiment
        from edgesteer_loadtest.trial import Conditions, check_ready, schedule

        trials = schedule([plant], policies, range(seed, seed + repeats))
        conditions = Conditions(warm_up, duration, 1.0, proxy, None, logs, protocol=protocol, shaper=shaper)
        check_ready(trials, conditions)
        click.echo("Measuring what a picture costs on this machine.", err=True)
        service = Classifiers.sized_for(plant, model, logs and logs / "sizing")
        _warn_if_too_small(list(service.shares.values()), plant_file)
        run_experiment(trials, dataclasses.replace(conditions, service=service), out, as_json)
        click.echo(service.description, err=True)


def _read_plant(path: Path) -> Plant:
    if sys.platform != "linux":
        raise UserError("this example needs Linux, to give each site its share of a core. Run it there.")
    plant = load_plant(path)
    if plant.is_deployed or plant.kinds or plant.request.path != "/":
        raise UserError(f"{path}: the example brings its own servers and requests. Remove gateway, kinds and path.")
    return plant


def _choose(choices: tuple[str, ...]) -> list[Policy]:
    policies = choose_policies(choices)
    for policy in policies:
        if policy.name in _NEED_LOAD_REPORTS:
            raise UserError(f"--policy {policy.name} needs load reports, which MLServer does not send. Name others.")
    return policies


def _fetch_model(group: Children) -> Path:
    click.echo("Fetching ResNet-18 from the model hub. The first time, that is 47 MB.", err=True)
    model = group.folder / "resnet18.onnx"
    fetch = group.start("the download of the model", [sys.executable, HERE / "resnet.py", model], may_end=True)
    group.wait_until(fetch.has_ended, "the model", timeout_s=1800)
    group.check()
    return model


def _warn_if_too_small(shares: list[float], plant_file: Path) -> None:
    cores, needed = len(os.sched_getaffinity(0)), sum(shares) + _CORES_FOR_THE_REST
    if needed > cores or max(shares) > 1:
        click.echo(
            f"Warning: the sites need {needed:.1f} of this machine's {cores} cores, and the largest {max(shares):.2f} "
            f"of the one that it can use. They will be slower than {plant_file} says. Lengthen its service times.",
            err=True,
        )


if __name__ == "__main__":
    main()
