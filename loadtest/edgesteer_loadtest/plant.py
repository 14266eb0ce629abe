"""A plant: the sites of an experiment, the links between them and the load on each, as a TOML file describes them."""

from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import Annotated

import msgspec

from edgesteer_common.config.settings import load_settings, suggestion
from edgesteer_common.config.values import Duration
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.reporting.tables import read_trace
from edgesteer_loadtest.load.job import Job, SiteLoad
from edgesteer_loadtest.load.profile import MIN_STEP_S, Profile, trace_profiles, trace_step_s
from edgesteer_loadtest.load.request import Gateway, Request

MAX_SITES = 200
MAX_STAND_IN_SITES = 32
MAX_RATE_PER_S = 20_000
MAX_USERS = 20_000
BUILT_IN_PLANTS = ("testbed", "opposite", "hot-spot", "mixed-speed", "lan")
PLANTS_FOLDER = Path(__file__).with_name("plants")
_LAN_RTT_S = 0.002


def _check_time(key: str, value: float | None, least_s: float, most_s: float) -> None:
    if value is not None and not least_s <= value <= most_s:
        raise ValueError(f'{key} = {value:g}s: write a time from {least_s:g}s to {most_s:g}s with its unit, as "20ms"')


class PlantSite(msgspec.Struct):
    workers: Annotated[int, msgspec.Meta(ge=0, le=1024)] | None = None
    service_time: Duration | None = None
    gateway: Gateway | None = None
    rate: Profile | None = None
    users: Profile | None = None

    def __post_init__(self) -> None:
        if self.workers is None and self.gateway is None:
            raise ValueError("workers is missing. Add it for a stand-in service, or add gateway for your own.")
        if self.gateway and (self.workers is not None or self.service_time is not None):
            raise ValueError("gateway is set, so workers and service_time, which are for a stand-in, must go")
        if self.rate and self.users:
            raise ValueError("rate and users are both set. Keep rate for open-loop arrivals, or users for closed-loop.")
        _check_time("service_time", self.service_time, 0.001, 5)


class PlantLink(msgspec.Struct):
    source: Name = msgspec.field(name="from")
    to: Name
    round_trip: Duration

    def __post_init__(self) -> None:
        _check_time("round_trip", self.round_trip, 0, 2)


class Load(msgspec.Struct):
    step: Duration | None = None
    think_time: Duration = Duration(1)
    trace: Path | None = None

    def __post_init__(self) -> None:
        _check_time("step", self.step, MIN_STEP_S, 86400)
        _check_time("think_time", self.think_time, 0, 3600)


class Plant(msgspec.Struct, dict=True):
    sites: dict[Name, PlantSite]
    name: Name | None = None
    description: str = ""
    service_time: Duration = Duration(0.02)
    variation: Annotated[float, msgspec.Meta(ge=0, le=4)] = 0.0
    round_trip: Duration = Duration(0)
    links: list[PlantLink] = []
    load: Load = msgspec.field(default_factory=Load)
    request: Request = msgspec.field(default_factory=Request)

    def __post_init__(self) -> None:
        _check_time("service_time", self.service_time, 0.001, 5)
        _check_time("round_trip", self.round_trip, 0, 2)
        self._check_sites()
        self._rtts_s = self._checked_links()

    def _check_sites(self) -> None:
        most = MAX_SITES if self.is_deployed else MAX_STAND_IN_SITES
        if not 0 < len(self.sites) <= most:
            raise ValueError(f"sites: there are {len(self.sites)}. Describe 1 to {most}, each as [sites.NAME].")
        for name, site in self.sites.items():
            if self.is_deployed and not site.gateway:
                raise ValueError(f"sites.{name}.gateway is missing. Give every site a gateway, or none.")
        if not self.is_deployed and not any(site.workers for site in self.sites.values()):
            raise ValueError("sites: all have workers = 0. Give at least one some workers.")

    def _checked_links(self) -> dict[frozenset[str], float]:
        rtts_s: dict[frozenset[str], float] = {}
        ids = {name.id for name in self.sites}
        for index, link in enumerate(self.links):
            for key, name in (("from", link.source), ("to", link.to)):
                if name.id not in ids:
                    raise ValueError(f"links[{index}].{key} = {name!r}: no such site; {suggestion(name, self.sites)}")
            if len(pair := frozenset((link.source.id, link.to.id))) == 1:
                raise ValueError(f"links[{index}].to = {link.to!r}: a link joins two different sites")
            if rtts_s.setdefault(pair, link.round_trip) != link.round_trip:
                raise ValueError(f"links[{index}]: this pair already has another round trip. A link holds both ways.")
        return rtts_s

    @property
    def is_deployed(self) -> bool:
        return any(site.gateway for site in self.sites.values())

    @property
    def has_round_trips(self) -> bool:
        return any(self.rtt_s(*pair) >= _LAN_RTT_S for pair in combinations(self.sites, 2))

    def rtt_s(self, one: Name, other: Name) -> float:
        return 0.0 if one == other else self._rtts_s.get(frozenset((one.id, other.id)), self.round_trip)

    def service_time_s(self, name: Name) -> float:
        return self.sites[name].service_time or self.service_time

    def capacity_per_s(self, name: Name) -> float:
        return (self.sites[name].workers or 0) / self.service_time_s(name)

    def job(self, gateways: Mapping[Name, str], seed: int, duration_s: float | None, scale: float = 1.0) -> Job:
        request = self.request
        return Job(
            sites=[_site_load(name, site, gateways[name] + request.path, scale) for name, site in self.sites.items()],
            step_s=float(self.load.step or 1),
            think_s=float(self.load.think_time),
            seed=seed,
            duration_s=duration_s,
            method=request.method.upper(),
            headers={str(name): value for name, value in request.headers.items()},
            body=request.read_body(),
            timeout_s=float(request.timeout),
            site_header=str(request.site_header),
            ca_file=str(request.ca_file) if request.ca_file else None,
        )


def _site_load(name: Name, site: PlantSite, url: str, scale: float) -> SiteLoad:
    if site.users:
        return SiteLoad(str(name), url, [round(users * scale) for users in site.users], closed_loop=True)
    return SiteLoad(str(name), url, [rate * scale for rate in site.rate or [0]])


def find_plant(choice: str, scale: float = 1.0) -> Plant:
    """A built-in plant by its name, or a file by its path."""
    if choice.lower() in BUILT_IN_PLANTS:
        return load_plant(PLANTS_FOLDER / f"{choice.lower()}.toml", scale)
    if Path(choice).name == choice and not Path(choice).suffix and not Path(choice).exists():
        raise UserError(f"--plant {choice!r}: no such plant or file; {suggestion(choice, BUILT_IN_PLANTS)}")
    return load_plant(Path(choice), scale)


def load_plant(path: Path, scale: float = 1.0) -> Plant:
    """Read a plant and its trace, and check that its load, times `scale`, is within the limits."""
    plant = load_settings(path, Plant)
    plant.name = plant.name or Name(path.stem)
    if plant.load.trace:
        trace = read_trace(plant.load.trace)
        plant.load.step = plant.load.step or Duration(trace_step_s(trace) or 1)
        unset = [name for name, site in plant.sites.items() if not site.rate and not site.users]
        for name, profile in trace_profiles(trace, unset).items():
            plant.sites[name].rate = profile
    rate = scale * sum(max(site.rate) for site in plant.sites.values() if site.rate)
    users = sum(round(scale * max(site.users)) for site in plant.sites.values() if site.users)
    if not rate and not users:
        raise UserError(f"{path}: no site has any load. Give one a rate or users, or set load.trace.")
    if rate > MAX_RATE_PER_S or users > MAX_USERS:
        raise UserError(
            f"{path}: the load comes to {rate:g} requests a second and {users} users, and the limits are "
            f"{MAX_RATE_PER_S} and {MAX_USERS}. Lower it, or lower --load-scale."
        )
    return plant
