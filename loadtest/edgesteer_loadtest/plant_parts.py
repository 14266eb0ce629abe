"""The tables of a plant file: its sites, links, kinds of request and load."""

from pathlib import Path
from typing import Annotated, Self

import msgspec

from edgesteer_common.config.values import Duration
from edgesteer_common.names import Name
from edgesteer_loadtest.load.profile import MIN_STEP_S, Profile
from edgesteer_loadtest.load.request import Gateway, check_path
from edgesteer_loadtest.model.services import Serving
from edgesteer_loadtest.quantities import BitRate, ByteCount

MAX_SERVICE_TIME_S = 15
_MAX_WORKERS = 1024

BatchSize = Annotated[int, msgspec.Meta(ge=1, le=1000)]


def check_time(key: str, value: float | None, least_s: float, most_s: float) -> None:
    if value is not None and not least_s <= value <= most_s:
        raise ValueError(f'{key} = {value:g}s: write a time from {least_s:g}s to {most_s:g}s with its unit, as "20ms"')


class ToldWorkers(int):
    """What agents and balancers are told in place of the truth. `"none"` tells them nothing, and is kept as 0."""

    @classmethod
    def parse(cls, value: object) -> Self:
        text = str(value).strip().lower().removesuffix(".0")
        if text != "none" and not (text.isdecimal() and 1 <= int(text) <= _MAX_WORKERS):
            raise ValueError(f'write a whole number from 1 to {_MAX_WORKERS}, or "none"')
        return cls(0 if text == "none" else int(text))


class PlantSite(msgspec.Struct):
    workers: Annotated[int, msgspec.Meta(ge=0, le=_MAX_WORKERS)] | None = None
    service_time: Duration | None = None
    gateway: Gateway | None = None
    rate: Profile | None = None
    users: Profile | None = None
    batch: BatchSize | None = None
    told_workers: ToldWorkers | None = None
    serving: Serving | None = None
    uplink: BitRate | None = None

    def __post_init__(self) -> None:
        if self.workers is None and self.gateway is None:
            raise ValueError("workers is missing. Add it for a stand-in service, or add gateway for your own.")
        for key in ("workers", "service_time", "told_workers", "serving", "uplink"):
            if self.gateway and getattr(self, key) is not None:
                raise ValueError(f"gateway is set, so {key}, which is for a stand-in, must go")
        if self.rate and self.users:
            raise ValueError("rate and users are both set. Keep rate for open-loop arrivals, or users for closed-loop.")
        if self.batch and self.users:
            raise ValueError("batch is set, but users send one request at a time. Remove it, or use rate.")
        if self.told_workers and not self.workers:
            raise ValueError("told_workers is set, but with workers = 0 the site has no service. Remove it.")
        check_time("service_time", self.service_time, 0.001, MAX_SERVICE_TIME_S)


class PlantLink(msgspec.Struct):
    source: Name = msgspec.field(name="from")
    to: Name
    round_trip: Duration | None = None
    bandwidth: BitRate | None = None

    def __post_init__(self) -> None:
        if self.round_trip is None and self.bandwidth is None:
            raise ValueError("round_trip is missing. Add it, or bandwidth, or both.")
        check_time("round_trip", self.round_trip, 0, 2)


class PlantKind(msgspec.Struct):
    """One kind of request. What it leaves out is the plant's."""

    share: Annotated[float, msgspec.Meta(gt=0, le=1e9)]
    service_time: Duration | None = None
    request_size: ByteCount | None = None
    answer_size: ByteCount | None = None
    path: str | None = None

    def __post_init__(self) -> None:
        check_time("service_time", self.service_time, 0.0001, MAX_SERVICE_TIME_S)
        if self.path is not None:
            check_path(self.path)


class Load(msgspec.Struct):
    step: Duration | None = None
    think_time: Duration = Duration(1)
    trace: Path | None = None
    batch: BatchSize = 1

    def __post_init__(self) -> None:
        check_time("step", self.step, MIN_STEP_S, 86400)
        check_time("think_time", self.think_time, 0, 3600)
