"""A plant: the sites of an experiment, the links between them and the load on each, as a TOML file describes them."""

import math
from collections.abc import Mapping
from itertools import combinations, product
from pathlib import Path
from typing import Annotated

import msgspec

from edgesteer_common.config.settings import load_settings, suggestion
from edgesteer_common.config.values import Duration
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.reporting.tables import read_trace
from edgesteer_loadtest.load.job import Job, SiteLoad
from edgesteer_loadtest.load.mix import Distribution, RequestKind, RequestMix
from edgesteer_loadtest.load.profile import trace_profiles, trace_step_s
from edgesteer_loadtest.load.request import MAX_TIMEOUT_S, Request
from edgesteer_loadtest.model.network import WaySpec
from edgesteer_loadtest.model.services import Serving, StandInSpec
from edgesteer_loadtest.plant_parts import (
    MAX_SERVICE_TIME_S,
    Load,
    PlantKind,
    PlantLink,
    PlantSite,
    ToldWorkers,
    check_time,
)
from edgesteer_loadtest.quantities import BitRate, ByteCount

MAX_SITES = 200
MAX_STAND_IN_SITES = 32
MAX_RATE_PER_S = 20_000
MAX_USERS = 20_000
PLANTS_FOLDER = Path(__file__).with_name("plants")
_MAX_KINDS = 32
_LAN_RTT_S = 0.002
_SERVICE_TIME = Duration(0.02)
_LEAST_TIMEOUT_S = 10.0
_TIMEOUT_IN_SERVICE_TIMES = 20
# A stand-in queues well past the point at which clients give up, as a server with no limit of its own does.
_QUEUE_IN_TIMEOUTS = 3


class Plant(msgspec.Struct, dict=True):
    sites: dict[Name, PlantSite]
    name: Name | None = None
    description: str = ""
    service_time: Duration = _SERVICE_TIME
    variation: Annotated[float, msgspec.Meta(ge=0, le=4)] = 0.0
    round_trip: Duration = Duration(0)
    links: list[PlantLink] = []
    load: Load = msgspec.field(default_factory=Load)
    request: Request = msgspec.field(default_factory=Request)
    distribution: Distribution | None = None
    serving: Serving | None = None
    told_workers: ToldWorkers | None = None
    request_size: ByteCount | None = None
    answer_size: ByteCount | None = None
    bandwidth: BitRate | None = None
    kinds: dict[Name, PlantKind] | None = None

    def __post_init__(self) -> None:
        check_time("service_time", self.service_time, 0.001, MAX_SERVICE_TIME_S)
        check_time("round_trip", self.round_trip, 0, 2)
        self._check_sites()
        self._check_requests()
        self._rtts_s = self._by_pair("round_trip")
        self._bandwidths_bps = self._by_pair("bandwidth")

    def _check_sites(self) -> None:
        most = MAX_SITES if self.is_deployed else MAX_STAND_IN_SITES
        if not 0 < len(self.sites) <= most:
            raise ValueError(f"sites: there are {len(self.sites)}. Describe 1 to {most}, each as [sites.NAME].")
        for name, site in self.sites.items():
            if self.is_deployed and not site.gateway:
                raise ValueError(f"sites.{name}.gateway is missing. Give every site a gateway, or none.")
        if not self.is_deployed and not any(site.workers for site in self.sites.values()):
            raise ValueError("sites: all have workers = 0. Give at least one some workers.")

    def _check_requests(self) -> None:
        for key in ("distribution", "serving", "told_workers", "request_size", "answer_size", "bandwidth", "kinds"):
            if self.is_deployed and getattr(self, key) is not None:
                raise ValueError(f"{key} is for stand-ins, and the sites have gateways. Remove it.")
        if self.distribution and not self.variation:
            raise ValueError(f'distribution = "{self.distribution}" needs a variation above 0. Add variation = 2.')
        kinds = (self.kinds or {}).values()
        if len(kinds) > _MAX_KINDS:
            raise ValueError(f"kinds: there are {len(kinds)}. Describe at most {_MAX_KINDS}.")
        timed = any(kind.service_time for kind in kinds) and any(site.service_time for site in self.sites.values())
        if timed and self.service_time is _SERVICE_TIME:
            raise ValueError(
                "service_time is missing. A site and a kind both have one, so add the plant's at the top: "
                "a site with twice that takes twice as long for every kind."
            )
        if self.mix.mean_request_bytes and (self.request.body is not None or self.request.body_file):
            raise ValueError("request_size and a body under [request] are both set. Keep one.")

    def _by_pair(self, setting: str) -> dict[frozenset[str], float]:
        values: dict[frozenset[str], float] = {}
        ids = {name.id for name in self.sites}
        for index, link in enumerate(self.links):
            for key, name in (("from", link.source), ("to", link.to)):
                if name.id not in ids:
                    raise ValueError(f"links[{index}].{key} = {name!r}: no such site; {suggestion(name, self.sites)}")
            if len(pair := frozenset((link.source.id, link.to.id))) == 1:
                raise ValueError(f"links[{index}].to = {link.to!r}: a link joins two different sites")
            if (value := getattr(link, setting)) is not None and values.setdefault(pair, value) != value:
                raise ValueError(f"links[{index}]: this pair already has another {setting}. A link holds both ways.")
        return values

    @property
    def is_deployed(self) -> bool:
        return any(site.gateway for site in self.sites.values())

    @property
    def has_round_trips(self) -> bool:
        return any(self.rtt_s(*pair) >= _LAN_RTT_S for pair in combinations(self.sites, 2))

    @property
    def mix(self) -> RequestMix:
        kinds = (self.kinds or {Name("all"): PlantKind(share=1)}).values()
        total = sum(kind.share for kind in kinds)
        mixed = [
            RequestKind(
                share=kind.share / total,
                work=(kind.service_time or self.service_time) / self.service_time,
                request_bytes=int((self.request_size if kind.request_size is None else kind.request_size) or 0),
                answer_bytes=int((self.answer_size if kind.answer_size is None else kind.answer_size) or 0),
                path=kind.path,
            )
            for kind in kinds
        ]
        return RequestMix(mixed, self.distribution or "gamma", self.variation)

    @property
    def slowest_s(self) -> float:
        """The mean service time of the slowest kind at the slowest site."""
        return max(map(self.service_time_s, self.sites)) * max(kind.work for kind in self.mix.kinds)

    @property
    def timeout_s(self) -> float:
        fitting_s = 0 if self.is_deployed else min(_TIMEOUT_IN_SERVICE_TIMES * self.slowest_s, MAX_TIMEOUT_S)
        return float(self.request.timeout or max(_LEAST_TIMEOUT_S, fitting_s))

    def rtt_s(self, one: Name, other: Name) -> float:
        return 0.0 if one == other else float(self._rtts_s.get(frozenset((one.id, other.id)), self.round_trip))

    def bandwidth_bps(self, one: Name, other: Name) -> float | None:
        """Of the link alone, in each direction. None is endless."""
        bandwidth = self._bandwidths_bps.get(frozenset((one.id, other.id)), self.bandwidth)
        return float(bandwidth) if bandwidth and one != other else None

    def service_time_s(self, name: Name) -> float:
        return float(self.sites[name].service_time or self.service_time)

    def capacity_per_s(self, name: Name) -> float:
        return (self.sites[name].workers or 0) / (self.service_time_s(name) * self.mix.mean_work)

    def workers_told(self, name: Name) -> int | None:
        """What the site's agent or balancer believes. None if it is told nothing, or the site has no service."""
        site = self.sites[name]
        told = next((told for told in (site.told_workers, self.told_workers) if told is not None), site.workers)
        return int(told) if told and site.workers else None

    def stand_ins(self) -> dict[str, StandInSpec]:
        queue_s = _QUEUE_IN_TIMEOUTS * max(_LEAST_TIMEOUT_S, self.timeout_s)
        return {
            str(name): StandInSpec(
                serving=site.serving or self.serving or "pool",
                workers=site.workers,
                service_time_s=self.service_time_s(name),
                limit=site.workers + math.ceil(queue_s * self.capacity_per_s(name)),
            )
            for name, site in self.sites.items()
            if site.workers
        }

    def ways(self) -> list[WaySpec]:
        """From every site to every site, itself included."""
        return [
            WaySpec(str(source), str(target), self.rtt_s(source, target) / 2, self.bandwidth_bps(source, target))
            for source, target in product(self.sites, repeat=2)
        ]

    def uplinks_bps(self) -> dict[str, float]:
        return {str(name): float(site.uplink) for name, site in self.sites.items() if site.uplink}

    def job(self, gateways: Mapping[Name, str], seed: int, duration_s: float | None, scale: float = 1.0) -> Job:
        request = self.request
        return Job(
            sites=[self._site_load(name, gateways[name] + request.path, scale) for name in self.sites],
            step_s=float(self.load.step or 1),
            think_s=float(self.load.think_time),
            seed=seed,
            duration_s=duration_s,
            method=request.method.upper(),
            headers={str(name): value for name, value in request.headers.items()},
            bodies=[request.read_body()],
            timeout_s=self.timeout_s,
            site_header=str(request.site_header),
            ca_file=str(request.ca_file) if request.ca_file else None,
            mix=None if self.is_deployed else self.mix,
        )

    def _site_load(self, name: Name, url: str, scale: float) -> SiteLoad:
        site = self.sites[name]
        if site.users:
            return SiteLoad(str(name), url, [round(users * scale) for users in site.users], closed_loop=True)
        return SiteLoad(
            str(name), url, [rate * scale for rate in site.rate or [0]], batch=site.batch or self.load.batch
        )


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
    check_load(plant, scale, str(path))
    return plant


def check_load(plant: Plant, scale: float, source: str) -> None:
    rate = scale * sum(max(site.rate) for site in plant.sites.values() if site.rate)
    users = sum(round(scale * max(site.users)) for site in plant.sites.values() if site.users)
    if not rate and not users:
        raise UserError(f"{source}: no site has any load. Give one a rate or users, or set load.trace.")
    if rate > MAX_RATE_PER_S or users > MAX_USERS:
        raise UserError(
            f"{source}: the load comes to {rate:g} requests a second and {users} users, and the limits are "
            f"{MAX_RATE_PER_S} and {MAX_USERS}. Lower it, or lower --load-scale."
        )
