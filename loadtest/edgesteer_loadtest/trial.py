"""Run a policy on a plant, from fresh processes to figures."""

import importlib.util
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.load.generator import Generator
from edgesteer_loadtest.load.job import WireProtocol
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.policies import Balancer, Deployed, Policy, Steered
from edgesteer_loadtest.results.figures import TrialResult, forwards_per_period, measure, percentile_ms
from edgesteer_loadtest.results.samples import Samples
from edgesteer_loadtest.rig.balancers import start_balancer
from edgesteer_loadtest.rig.brokers import BROKER_PROGRAMS, default_broker
from edgesteer_loadtest.rig.heartbeat import lateness_s
from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.processes import Children, children
from edgesteer_loadtest.rig.real_service import RealService
from edgesteer_loadtest.rig.shaping import Shaper
from edgesteer_loadtest.rig.steering import Budget, SteeredFleet

MAX_REQUESTS_PER_RUN = 10_000_000
# Trials with the same seed would otherwise want the CPU at the very same instants.
_STAGGER_S = 0.13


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
    jobs: int = 1
    protocol: WireProtocol = "http"
    shaper: Shaper | None = None
    service: RealService | None = None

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
    if conditions.protocol == "grpc" and not importlib.util.find_spec("grpc"):
        raise UserError(
            "--protocol grpc needs grpcio, from the 'grpc' extra. Install it: pip install 'edgesteer[grpc]'"
        )
    for policy in {trial.policy for trial in trials}:
        if isinstance(policy, Balancer):
            require_program(policy.proxy)
        elif isinstance(policy, Steered):
            require_program(conditions.proxy)
            require_program(BROKER_PROGRAMS[default_broker()])
    for plant in {trial.plant.name: trial.plant for trial in trials}.values():
        if (requests := requests_asked(plant, conditions)) > MAX_REQUESTS_PER_RUN:
            raise UserError(
                f"{plant.name}: a run would send {requests:,.0f} requests, and the limit is {MAX_REQUESTS_PER_RUN:,}. "
                "Shorten --duration, or lower the load."
            )
        if conditions.protocol == "grpc":
            _check_calls(plant)
        _check_gateways(plant)


def requests_asked(plant: Plant, conditions: Conditions) -> float:
    """In one run. Users who never think are left out."""
    job = plant.job(dict.fromkeys(plant.sites, ""), 0, conditions.total_s, conditions.load_scale)
    return conditions.total_s * sum(job.asked_per_s(site, 0, conditions.total_s) or 0 for site in job.sites)


def _check_calls(plant: Plant) -> None:
    try:
        plant.request.check_as_call(needs_method=plant.is_deployed)
    except ValueError as error:
        raise UserError(f"{plant.name}: request.{error}") from None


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


def waves(trials: Sequence[Trial], jobs: int) -> list[list[Trial]]:
    """Up to `jobs` trials each, in order. One on a user's own gateways runs alone, so that they get one load."""
    found: list[list[Trial]] = []
    for trial in trials:
        if not found or len(found[-1]) == jobs or trial.plant.is_deployed or found[-1][0].plant.is_deployed:
            found.append([])
        found[-1].append(trial)
    return found


def run_trials(
    trials: Sequence[Trial], conditions: Conditions, on_progress: Callable[[float], None]
) -> list[TrialResult]:
    """All start, then all take their load, then all stop, so that no start or stop disturbs a measurement."""
    if conditions.shaper:
        conditions.shaper.clear()
    with ExitStack() as stack:
        rigs = [
            _TrialRig(stack.enter_context(children(_logs(trial, conditions))), trial, conditions) for trial in trials
        ]
        for rig in rigs:
            rig.wait_until_ready()
        for index, rig in enumerate(rigs):
            time.sleep(_STAGGER_S if index else 0)
            rig.generator.start()
        samples = [rig.generator.finish(on_progress) for rig in rigs]
        return [rig.result(taken) for rig, taken in zip(rigs, samples, strict=True)]


def _logs(trial: Trial, conditions: Conditions) -> Path | None:
    return conditions.logs and conditions.logs / f"{Name(trial.plant.name).id}-{trial.policy.name}-{trial.seed}"


class _TrialRig:
    """The processes of one trial."""

    def __init__(self, group: Children, trial: Trial, conditions: Conditions) -> None:
        self._trial, self._conditions = trial, conditions
        plant, policy = trial.plant, trial.policy
        protocol, service = conditions.protocol, conditions.service
        layout = Layout(plant, links_to_peer_ports=policy.uses_peer_ports, protocol=protocol, shaper=conditions.shaper)
        job = plant.job(layout.gateways(), trial.seed, conditions.total_s, conditions.load_scale)
        job = msgspec.structs.replace(job, protocol=protocol)
        self._job = service.aim(job) if service else job
        self.generator = Generator(group, self._job)
        self._fleet: SteeredFleet | None = None
        self._heartbeat = None if isinstance(policy, Deployed) else group.folder / "heartbeat.bin"
        if self._heartbeat:
            layout.start_floor(group, trial.seed, self._heartbeat, stand_ins=not service)
        if service:
            service.start(group, layout)
        if isinstance(policy, Balancer):
            start_balancer(group, layout, policy)
        elif isinstance(policy, Steered):
            self._fleet = SteeredFleet(group, layout, conditions.proxy, default_broker())
            self._fleet.start_controller(policy, conditions.budget)

    def wait_until_ready(self) -> None:
        if self._fleet:
            self._fleet.wait_for_gateways()
            self._fleet.wait_for_plans()
        self.generator.wait_until_loaded()

    def result(self, samples: Samples) -> TrialResult:
        trial, conditions = self._trial, self._conditions
        run = measure(str(trial.plant.name), trial.policy.name, self._job, samples, conditions.warm_up_s)
        if self._heartbeat:
            span = (self.generator.started_at + at_s for at_s in (conditions.warm_up_s, conditions.total_s))
            run.stand_ins_late_p99_ms = percentile_ms(np.array(lateness_s(self._heartbeat, *span)), 99)
        if conditions.budget and run.total.forwards is not None:
            run.forwards_per_period = forwards_per_period(samples, conditions.budget.period_s, conditions.total_s)
        return run
