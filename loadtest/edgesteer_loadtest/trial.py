"""Run one policy on one plant, from fresh processes to figures."""

import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.load.generator import Generator
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.policies import Balancer, Deployed, Policy, Steered
from edgesteer_loadtest.results.figures import TrialResult, forwards_per_period, measure
from edgesteer_loadtest.rig.balancers import start_balancer
from edgesteer_loadtest.rig.brokers import BROKER_PROGRAMS, default_broker
from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.processes import Children, children
from edgesteer_loadtest.rig.steering import Budget, SteeredFleet

MAX_REQUESTS_PER_RUN = 10_000_000


@dataclass(frozen=True)
class Trial:
    plant: Plant
    policy: Policy
    seed: int


@dataclass(frozen=True)
class Conditions:
    """What all runs of an experiment share."""

    warm_up_s: float
    duration_s: float
    load_scale: float
    proxy: str
    budget: Budget | None
    logs: Path | None

    @property
    def total_s(self) -> float:
        return self.warm_up_s + self.duration_s


def schedule(plants: Sequence[Plant], policies: Sequence[Policy], seeds: range) -> list[Trial]:
    """Policies take turns within a repeat, so that a machine that slows down hits them all alike."""
    return [
        Trial(plant, policy, seed)
        for seed in seeds
        for plant in plants
        for policy in ([Deployed()] if plant.is_deployed else policies)
    ]


def check_ready(trials: Sequence[Trial], conditions: Conditions) -> None:
    """Refuse now what would fail many runs later."""
    for policy in {trial.policy for trial in trials}:
        if isinstance(policy, Balancer):
            require_program(policy.proxy)
        elif isinstance(policy, Steered):
            require_program(conditions.proxy)
            require_program(BROKER_PROGRAMS[default_broker()])
    for plant in {trial.plant.name: trial.plant for trial in trials}.values():
        job = plant.job(dict.fromkeys(plant.sites, ""), 0, conditions.total_s, conditions.load_scale)
        requests = conditions.total_s * sum(job.asked_per_s(site, 0, conditions.total_s) or 0 for site in job.sites)
        if requests > MAX_REQUESTS_PER_RUN:
            raise UserError(
                f"{plant.name}: a run would send {requests:,.0f} requests, and the limit is {MAX_REQUESTS_PER_RUN:,}. "
                "Shorten --duration, or lower the load."
            )
        _check_gateways(plant)


def _check_gateways(plant: Plant) -> None:
    for name, site in plant.sites.items():
        try:
            if site.gateway:
                site.gateway.try_to_connect(plant.request.ca_file)
        except OSError as error:
            fix = (
                "Check request.ca_file and the host's name"
                if isinstance(error, ssl.SSLError)
                else "Check that it is up"
            )
            setting = f"{plant.name}: sites.{name}.gateway = {site.gateway!r}"
            raise UserError(f"{setting}: cannot connect: {error.strerror or error}. {fix}.") from None


def run_trial(trial: Trial, conditions: Conditions, on_progress: Callable[[float], None]) -> TrialResult:
    plant, policy, budget = trial.plant, trial.policy, conditions.budget
    logs = conditions.logs and conditions.logs / f"{Name(plant.name).id}-{policy.name}-{trial.seed}"
    with children(logs) as group:
        layout = Layout(plant, links_to_peer_ports=policy.uses_peer_ports)
        job = plant.job(layout.gateways(), trial.seed, conditions.total_s, conditions.load_scale)
        generator = Generator(group, job)
        if not isinstance(policy, Deployed):
            layout.start_floor(group, trial.seed)
            _start_policy(group, layout, policy, conditions)
        samples = generator.run(on_progress)
    run = measure(str(plant.name), policy.name, job, samples, conditions.warm_up_s)
    if budget and run.total.forwards is not None:
        run.forwards_per_period = forwards_per_period(samples, budget.period_s, conditions.total_s)
    return run


def _start_policy(group: Children, layout: Layout, policy: Steered | Balancer, conditions: Conditions) -> None:
    if isinstance(policy, Balancer):
        start_balancer(group, layout, policy)
        return
    fleet = SteeredFleet(group, layout, conditions.proxy, default_broker())
    fleet.start_controller(policy, conditions.budget)
    fleet.wait_for_gateways()
    fleet.wait_for_plans()
