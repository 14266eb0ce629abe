"""Read a scenario's TOML file and the traces that it names."""

import reprlib
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from edgesteer_common.config.settings import convert, load_settings, suggestion
from edgesteer_common.config.values import parse_number
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.reporting.tables import Trace, read_trace
from edgesteer_controller.problem import validation
from edgesteer_controller.problem.data import Floats, Infeasible, Problem
from edgesteer_controller.research.simulation.scenario import Period, Scenario
from edgesteer_controller.solvers.interface import check_solvable

MAX_SCENARIO_BYTES = 128 * 2**20
SCENARIO_VERSION = 1
_LINK_KEYS = ("bandwidth_bps", "link_cost", "rtt_s")

Model = Literal["shared", "printed", "queue"]
Budget = Annotated[float, msgspec.Meta(ge=0, le=validation.MAX_NUMBER)]
PeriodSlots = Annotated[int, msgspec.Meta(ge=1, le=10**12)]


class V:
    """The setting `v`: "auto", or the paper's weight on delay."""

    def __init__(self, value: float | Literal["auto"]) -> None:
        self.value = value

    @classmethod
    def parse(cls, value: object) -> "V":
        text = str(value).strip().lower()
        try:
            if text == "auto":
                return cls("auto")
            if 0 < (number := parse_number(text)) <= validation.MAX_NUMBER:
                return cls(number)
        except ValueError:
            pass
        raise ValueError('write "auto", or a number above 0 such as 1e5')


class Overrides(msgspec.Struct):
    """Settings that take the place of a scenario's own."""

    model: Model | None = None
    budget: Budget | None = None
    period_slots: PeriodSlots | None = None
    period: Period | None = None
    v: V | None = None

    def applied(self, scenario: Scenario) -> Scenario:
        changed = replace(
            scenario,
            fleet=replace(scenario.fleet, model=self.model or scenario.fleet.model),
            budget=scenario.budget if self.budget is None else self.budget,
            period_slots=self.period_slots or scenario.period_slots,
            period=self.period or scenario.period,
            v=self.v.value if self.v else scenario.v,
        )
        if self.model:
            _check_slots(f"--model {self.model}", changed)
        return changed


class _File(msgspec.Struct):
    """What is given for each site or link is `Any` here, and checked against the trace's sites later."""

    trace: Path
    cycles_per_request: float
    request_bits: float
    bandwidth_bps: Any
    link_cost: Any
    version: int = SCENARIO_VERSION
    model: Model = "shared"
    sites: list[Name] | None = None
    capacity_hz: Any = None
    capacity_trace: Path | None = None
    budget: Budget | None = None
    period_slots: PeriodSlots | None = None
    period: Period = "fixed"
    v: V = V("auto")
    energy_factor: float = 0.0
    rtt_s: Any = 0.0
    workers: Any = 1
    slot_s: float = 1.0

    def __post_init__(self) -> None:
        if self.version > SCENARIO_VERSION:
            raise ValueError(f"version = {self.version}: this scenario is from a newer edgesteer. Upgrade it.")
        if (self.capacity_hz is None) == (self.capacity_trace is None):
            raise ValueError("capacity_hz and capacity_trace: give exactly one of the two")


def load_scenario(path: Path) -> Scenario:
    settings = load_settings(path, _File, MAX_SCENARIO_BYTES)
    trace = read_trace(_as_saved(settings.trace), whole=True)
    sites = settings.sites or _sites_of(trace, settings)
    requests = _columns(trace, sites, validation.MAX_REQUESTS)
    if settings.capacity_trace:
        capacity_hz = _capacity_trace(_as_saved(settings.capacity_trace), trace, sites)
    else:
        capacity_hz = np.broadcast_to(_per_site(path, "capacity_hz", settings.capacity_hz, sites), requests.shape)
    workers = _per_site(path, "workers", settings.workers, sites)
    links = {key: _per_link(path, key, getattr(settings, key), len(sites)) for key in _LINK_KEYS}
    try:
        numbers = {key: getattr(settings, key) for key in ("cycles_per_request", "request_bits", "energy_factor")}
        fleet = Problem(
            settings.model, requests[0], capacity_hz[0], workers=workers, slot_s=settings.slot_s, **links, **numbers
        )
    except UserError as error:
        raise UserError(f"{path}: {error}".replace("sites in requests", f"sites in {trace.path.name}")) from None
    scenario = Scenario(
        path.stem,
        tuple(sites),
        fleet,
        requests.astype(np.int64),
        capacity_hz,
        settings.budget,
        settings.period_slots,
        settings.v.value,
        files=(path, trace.path, *filter(None, [settings.capacity_trace])),
        period=settings.period,
    )
    _check_slots(str(path), scenario)
    return scenario


def _as_saved(path: Path) -> Path:
    """A path that was written on Windows may have backslashes, or another letter case than the file."""
    try:
        if path.exists():
            return path
        meant = Path(str(path).replace("\\", "/"))
        alike = [other for other in meant.parent.iterdir() if other.name.casefold() == meant.name.casefold()]
    except OSError:
        return path
    return alike[0] if len(alike) == 1 else path


def _sites_of(trace: Trace, settings: _File) -> list[Name]:
    """The trace's columns. Where it has one too many, a first one that rises in even steps is its time."""
    names = list(trace.columns)
    counts = {len(given) for given in (settings.capacity_hz, settings.link_cost) if isinstance(given, list | dict)}
    steps = {after - before for before, after in pairwise(trace.columns[names[0]])}
    return names[1:] if counts == {len(names) - 1} and len(steps) == 1 and min(steps) > 0 and len(names) > 1 else names


def _columns(trace: Trace, sites: list[Name], most: float) -> Floats:
    columns = {name.id: values for name, values in trace.columns.items()}
    for site in sites:
        if site.id not in columns:
            raise UserError(
                f"{trace.path}: no column for the site {site!r}: {suggestion(site, list(trace.columns)[:30])}"
            )
        if (largest := max(columns[site.id])) > most:
            raise UserError(f"{trace.path}: {site} = {largest:g}: write at most {most:g}")
    if len({site.id for site in sites}) < len(sites):
        raise UserError(
            f"{trace.path}: its scenario's `sites` has a name twice; letter case does not count. Remove one."
        )
    return np.column_stack([np.frombuffer(columns[site.id]) for site in sites])


def _capacity_trace(path: Path, demand: Trace, sites: list[Name]) -> Floats:
    trace = read_trace(path)
    if trace.slots != demand.slots:
        raise UserError(f"{path}: {trace.slots} slots, but {demand.path.name} has {demand.slots}. Give each a row.")
    capacity_hz = _columns(trace, sites, validation.MAX_NUMBER)
    return np.where(capacity_hz < validation.MIN_DIVISOR, 0.0, capacity_hz)


def _per_site(path: Path, key: str, given: object, sites: list[Name]) -> list[float]:
    """From one number for all sites, a list in their order, or a table by name."""

    read = partial(_setting, path, key, given)
    if isinstance(given, dict):
        table = {name.id: number for name, number in read(dict[Name, float]).items()}
        numbers = [table[site.id] for site in sites if site.id in table] if len(table) == len(sites) else []
    else:
        numbers = read(list[float]) if isinstance(given, list) else [read(float)] * len(sites)
    if len(numbers) != len(sites):
        names = ", ".join(sites[:8]) + (", ..." if len(sites) > 8 else "")
        fix = f"give one number for each of the trace's {len(sites)} sites: {names}"
        raise UserError(f"{path}: {key} = {reprlib.repr(given)}: {fix}")
    return numbers


def _per_link(path: Path, key: str, given: object, sites: int) -> Any:
    """From one number for all links, or a matrix, which the problem checks."""
    return given if isinstance(given, list) else np.full((sites, sites), _setting(path, key, given, float))


def _setting(path: Path, key: str, given: object, kind: Any) -> Any:
    return getattr(convert({key: given}, msgspec.defstruct("Setting", [(key, kind)]), str(path)), key)


def _check_slots(source: str, scenario: Scenario) -> None:
    """Refuse now, and not in the middle of a run, a slot that has no feasible plan."""
    for slot in np.flatnonzero(((scenario.capacity_hz == 0) & (scenario.requests > 0)).any(axis=1)):
        try:
            check_solvable(scenario.problem(int(slot)))
        except Infeasible as error:
            raise UserError(f"{source}: in slot {slot + 1}, at {scenario.sites[error.site]}: {error}") from None
