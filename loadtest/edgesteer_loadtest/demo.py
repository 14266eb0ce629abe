"""The demo: four factories on loopback, under the same load without and with a controller."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import click

from edgesteer_common.errors import UserError
from edgesteer_common.proxies import PROXIES
from edgesteer_common.reporting.report_page import Table
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.load.generator import Generator
from edgesteer_loadtest.load.job import Job
from edgesteer_loadtest.plant import PLANTS_FOLDER, Plant, load_plant
from edgesteer_loadtest.policies import Steered
from edgesteer_loadtest.results.figures import Figures, TrialResult, measure
from edgesteer_loadtest.results.views import number
from edgesteer_loadtest.rig.brokers import BROKER_PROGRAMS
from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.ports import is_free
from edgesteer_loadtest.rig.processes import Children, children, interruptible
from edgesteer_loadtest.rig.steering import Budget, SteeredFleet
from edgesteer_loadtest.terminal import print_table, say, step

_BUDGET = Budget(per_s=50, period_s=10)
_WARM_UP_S = 3.0
_SEED = 1
_PRODUCTS = {name: kind.title for name, kind in PROXIES.items()} | {"mosquitto": "Mosquitto", "nats": "NATS"}


@dataclass(frozen=True)
class Demo:
    solver: str
    proxy: str
    broker: str
    http_port: int | None
    logs: Path | None

    def compare(self, duration_s: float) -> None:
        """Measure the first step of the plant's load twice, and print both results."""
        with self._factories() as (group, layout, fleet):
            job = layout.plant.job(layout.gateways(), _SEED, _WARM_UP_S + duration_s)
            for site in job.sites:
                del site.levels[1:]
            generator = Generator(group, job)
            fleet.wait_for_gateways()
            unsteered = _measure("Unsteered: each factory serves its own requests", generator, job)
            generator = Generator(group, job)
            self._steer(fleet)
            steered = _measure("Steered: the same requests again", generator, job)
            say("Cleaning up")
        _print_comparison(layout.plant, unsteered, steered)

    def serve(self) -> None:
        """Run until interrupted."""
        with suppress(KeyboardInterrupt), self._factories() as (group, layout, fleet):
            self._steer(fleet)
            Generator(group, layout.plant.job(layout.gateways(), _SEED, None))
            say(f"The busiest factory changes every {layout.plant.load.step:g} s. Ctrl-C stops everything.")
            click.echo(f"Dashboard: {fleet.controller_url}")
            group.wait_until(lambda: False, "Ctrl-C", math.inf)

    @contextmanager
    def _factories(self) -> Iterator[tuple[Children, Layout, SteeredFleet]]:
        require_program(self.proxy)
        require_program(BROKER_PROGRAMS[self.broker])
        if self.http_port and not is_free(self.http_port):
            raise UserError(f"--port {self.http_port}: in use or not allowed. Choose another, or leave the option out.")
        layout = Layout(load_plant(PLANTS_FOLDER / "demo.toml"), links_to_peer_ports=True)
        say(f"Proxy: {_PRODUCTS[self.proxy]}. Broker: {_PRODUCTS[self.broker]}.")
        say(layout.plant.description)
        with interruptible(), children(self.logs) as group:
            layout.start_floor(group, _SEED)
            yield group, layout, SteeredFleet(group, layout, self.proxy, self.broker, self.http_port)

    def _steer(self, fleet: SteeredFleet) -> None:
        with step(f"Starting the controller with the {self.solver} solver"):
            fleet.start_controller(Steered(self.solver), _BUDGET)
            fleet.wait_for_gateways()
            fleet.wait_for_plans()


def _measure(description: str, generator: Generator, job: Job) -> TrialResult:
    with step(description) as on_progress:
        run = measure("demo", description, job, generator.run(on_progress), _WARM_UP_S)
    for warning in run.warnings():
        say(f"  Note: {warning}")
    return run


def _print_comparison(plant: Plant, unsteered: TrialResult, steered: TrialResult) -> None:
    capacities = [plant.capacity_per_s(name) for name in plant.sites]
    header = ["factory", "capacity/s", "rate/s", "mean ms", "p99 ms", "errors", "forwarded", "spend/s", "of budget"]
    for caption, run in (("Unsteered", unsteered), (f"Steered, on a budget of {_BUDGET.per_s:g} forwards/s", steered)):
        factories = zip([*run.sites.items(), ("all", run.total)], [*capacities, sum(capacities)], strict=True)
        print_table(Table(header, [_cells(*factory, capacity) for factory, capacity in factories], caption))
    before, after = unsteered.total, steered.total
    click.echo(
        f"Mean latency went from {number(before.mean_ms, '.0f')} ms to {number(after.mean_ms, '.0f')} ms, "
        f"and p99 from {number(before.p99_ms, '.0f')} ms to {number(after.p99_ms, '.0f')} ms."
    )


def _cells(name: str, figures: Figures, capacity_per_s: float) -> list[str]:
    return [
        name,
        *(number(value, ".0f") for value in (capacity_per_s, figures.reached_per_s, figures.mean_ms, figures.p99_ms)),
        str(figures.errors),
        number(figures.forwarded_share, ".0%"),
        number(figures.spend_per_s),
        number(figures.spend_per_s and figures.spend_per_s / _BUDGET.per_s, ".0%"),
    ]
