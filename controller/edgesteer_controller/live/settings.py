"""The controller's settings file."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import datetime
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta, Struct, field

from edgesteer_common.config.broker import DaemonSettings
from edgesteer_common.config.settings import suggestion
from edgesteer_common.config.values import Address, Duration, Rate
from edgesteer_common.names import Name
from edgesteer_common.protocol.messages import MAX_SERVICES
from edgesteer_common.solvers import DEFAULT_SOLVER, SolverName

Cost = Annotated[float, Meta(ge=0, le=1e12)]
_MIN_DEFAULT_PERIOD_S = 60.0
_MAX_PERIOD_S = 366 * 86400.0


class Start:
    """A date, with or without a time and an offset from UTC. TOML may give it bare or in quotes."""

    def __init__(self, moment: datetime) -> None:
        self.moment = moment

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Start) and self.moment.isoformat() == other.moment.isoformat()

    @classmethod
    def parse(cls, value: object) -> "Start":
        with suppress(ValueError):
            if 1971 <= (moment := datetime.fromisoformat(str(value).strip().upper())).year <= 2200:
                return cls(moment)
        raise ValueError("write a date between 1971 and 2200, such as 2026-01-01T00:00:00+01:00")


class Zone(str):
    """The name of a time zone, in any letter case."""

    @classmethod
    def parse(cls, value: object) -> "Zone":
        known = {name.lower(): name for name in available_timezones()}
        if (name := known.get(str(value).strip().lower())) is None:
            close = get_close_matches(str(value).lower(), known, n=1)
            raise ValueError(f'name a time zone, such as "{known[close[0]] if close else "Europe/Berlin"}"')
        return cls(name)


class ServicePolicy(Struct, kw_only=True):
    budget: Rate | None = None
    budget_period: Duration | None = None
    budget_start: Start | None = None
    budget_zone: Zone | None = None
    forward_cost: Cost = 1.0
    cost_per_byte: Cost = 0.0
    over_budget: Literal["serve", "reject"] = "serve"
    v: Literal["auto"] | Annotated[float, Meta(gt=0, le=1e30)] = "auto"
    guard: bool | None = None

    def __post_init__(self) -> None:
        if self.budget_zone and not self.budget_start:
            raise ValueError(f"budget_zone = '{self.budget_zone}': it is the zone of budget_start. Add that too")

    def first_start(self) -> datetime | None:
        """When some fixed period starts, in the zone whose calendar they all follow."""
        if self.budget_start is None or self.budget_zone is None:
            return self.budget_start.moment if self.budget_start else None
        moment, zone = self.budget_start.moment, ZoneInfo(str(self.budget_zone))
        return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


class LinkSettings(Struct, kw_only=True):
    """Overrides for requests that go from one site to another, for one service or for all."""

    origin: Name = field(name="from")
    to: Name
    service: Name | None = None
    allow: bool | None = None
    cost: Cost | None = None
    cost_per_byte: Cost | None = None
    bandwidth_bps: Annotated[float, Meta(ge=0, le=1e18)] | None = None
    address: Address | None = None

    def __post_init__(self) -> None:
        if self.origin.id == self.to.id:
            raise ValueError(f"to = '{self.to}': that is the same site as `from`. Name two different sites")


class ControllerSettings(DaemonSettings, kw_only=True):
    http: Address = Address("127.0.0.1:8080")
    token_file: Path | None = None
    slot: Duration = Duration(1)
    solver: SolverName = DEFAULT_SOLVER
    solver_options: dict[str, Any] = {}
    model: Path | None = None
    guard: bool = True
    shadow: bool = False
    record: bool = False
    only: list[Name] | None = None
    services: dict[Name, ServicePolicy] = {}
    links: list[LinkSettings] = []

    def __post_init__(self) -> None:
        if not 0.05 <= self.slot <= 3600:
            raise ValueError(f"slot = {self.slot:g} s: use 50ms to 1h")
        if len(self.services) > MAX_SERVICES:
            raise ValueError(f"services: there are {len(self.services)}. Give at most {MAX_SERVICES}")
        if self.model and self.solver != "il":
            raise ValueError(f"model = '{self.model}': only solver = \"il\" takes a model. Set that, or remove this")
        for name, service in self.services.items():
            if service.budget_period is not None and (fix := self.period_fix(service.budget_period)):
                raise ValueError(f"services.{name}.budget_period = {service.budget_period:g} s: {fix}")

    def service(self, service_id: str) -> ServicePolicy:
        return next((each for name, each in self.services.items() if name.id == service_id), ServicePolicy())

    def steers(self, service_id: str) -> bool:
        return self.only is None or any(name.id == service_id for name in self.only)

    def period_fix(self, period_s: float) -> str | None:
        """What is wrong with a budget period, if anything."""
        return None if self.slot <= period_s <= _MAX_PERIOD_S else f"use one slot ({self.slot:g} s) to a year"

    def default_period_s(self, budget: Rate | None) -> float:
        """The span in which the budget is written, but long enough to even out noise."""
        return min(max(budget.span_s if budget else 0, _MIN_DEFAULT_PERIOD_S, 10 * self.slot), _MAX_PERIOD_S)

    def unknown_names(self, sites: Collection[str], services: Collection[str]) -> Iterator[tuple[str, str]]:
        """The key and the advice for each name here that is none of these ids."""
        named = [("services", name, services) for name in self.services if self.steers(name.id)]
        named += [("links", name, sites) for link in self.links for name in (link.origin, link.to)]
        for key, name, known in named:
            if name.id not in known:
                yield key, f"no site reports a '{name}'; {suggestion(name, sorted(known))}"

    def options(self) -> dict[str, Any]:
        return self.solver_options | ({"model": str(self.model)} if self.model else {})
