"""Random plants of the same kinds as the rough built-in ones, to show whether a result holds beyond those.

Each has three to six sites of unequal size and speed, scattered on a map, and one busy site whose load is near or over
what it can serve. A draw is kept only if its load fits its sites and links.
"""

import math
from collections.abc import Callable
from itertools import combinations
from random import Random
from typing import Any

from edgesteer_common.config.settings import convert
from edgesteer_common.names import Name
from edgesteer_loadtest.plant import Plant

_NAMES = ("north", "east", "south", "west", "harbour", "ridge")
# No site or link has to run fuller than this.
_FULLEST = 0.88
# These keep a run light enough for a small machine, and busy enough to measure.
_RATES_PER_S = (5, 400)
_MOST_BYTES_PER_S = 30e6


class _Sketch:
    """A plant file in the making. The first site is the busy one."""

    def __init__(self, random: Random, service_time_s: tuple[float, float], workers: tuple[int, int] = (2, 8)) -> None:
        self.random = random
        self.service_time_s = self.between(*service_time_s)
        names = random.sample(_NAMES, random.randint(3, len(_NAMES)))
        self.sites: dict[str, dict[str, Any]] = {
            name: {
                "workers": random.randint(*workers),
                "service_time": _ms(self.service_time_s * self.between(0.7, 1.4)),
            }
            for name in names
        }
        self.busy, *self.others = self.sites.values()
        self.busy_load = random.uniform(0.95, 1.5)
        places = {name: (random.random(), random.random()) for name in names}
        width_s = self.between(0.02, 0.08)
        self.links: list[dict[str, Any]] = [
            {"from": a, "to": b, "round_trip": _ms(0.004 + width_s * math.dist(places[a], places[b]))}
            for a, b in combinations(names, 2)
        ]
        self.top: dict[str, Any] = {
            "service_time": _ms(self.service_time_s),
            "variation": round(random.uniform(0.2, 0.8), 2),
        }

    def between(self, least: float, most: float) -> float:
        """Evenly on a logarithmic scale."""
        return least * math.pow(most / least, self.random.random())

    def send_pictures(self) -> float:
        """Make the requests large, or sometimes the answers. Returns the bits that the busy site serves a second."""
        size_kb = round(self.between(50, 500))
        large, small = (
            ("request_size", "answer_size") if self.random.random() < 0.75 else ("answer_size", "request_size")
        )
        self.top |= {large: f"{size_kb}kB", small: "1kB"}
        for site in self.sites.values():
            site["uplink"] = _mbit(self.between(80e6, 300e6))
        return 8000 * size_kb * self.plant().capacity_per_s(Name(next(iter(self.sites))))

    def add_load(self) -> None:
        plant = self.plant()
        for name, site in self.sites.items():
            share = self.busy_load if site is self.busy else self.random.uniform(0.15, 0.7)
            site["rate"] = round(share * plant.capacity_per_s(Name(name)), 2)

    def settings(self) -> dict[str, Any]:
        return self.top | {"links": self.links, "sites": self.sites}

    def plant(self) -> Plant:
        return convert(self.settings(), Plant, "a random plant")


def _ms(time_s: float) -> str:
    return f"{round(1000 * time_s, 1):g}ms"


def _mbit(rate_bps: float) -> str:
    return f"{rate_bps / 1e6:.3g}Mbit/s"


def _narrow_uplink(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (0.05, 0.2))
    carried = random.uniform(0.15, 0.5)
    sketch.busy["uplink"] = _mbit(carried * sketch.send_pictures())
    sketch.busy_load = random.uniform(0.8, _FULLEST) * (1 + carried)
    return sketch, f"Pictures, and the busy site behind an uplink of {sketch.busy['uplink']}"


def _narrow_peer(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (0.05, 0.2))
    bandwidth = _mbit(sketch.between(0.03, 0.15) * sketch.send_pictures())
    peer = random.randrange(len(sketch.others))
    if random.random() < 0.5:
        sketch.others[peer]["uplink"] = bandwidth
    else:
        sketch.links[peer]["bandwidth"] = bandwidth
    return sketch, f"Pictures, and one peer behind a link of {bandwidth}"


def _workers_overstated(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (0.012, 0.06), workers=(1, 2))
    factor = random.choice((4, 8, 16))
    for site in sketch.sites.values():
        site["told_workers"] = factor * site["workers"]
    sketch.top["serving"] = random.choice(("pool", "pool", "shared-cpu"))
    return sketch, f"Sites are said to have {factor} times the workers that they have"


def _workers_understated(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (0.04, 0.2), workers=(6, 16))
    factor = random.choice((3, 4, 6))
    for site in sketch.sites.values():
        site["told_workers"] = round(site["workers"] / factor)
    return sketch, f"Sites have about {factor} times the workers that they are said to have"


def _status_calls(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (0.06, 0.3), workers=(2, 6))
    percent = random.randint(60, 90)
    status = {"share": percent, "service_time": _ms(sketch.between(0.0005, 0.003)), "path": "/status"}
    sketch.top["kinds"] = {"status": status, "inspection": {"share": 100 - percent, "path": "/inspect"}}
    return sketch, f"{percent}% of requests are status calls"


def _slow_requests(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (1.45, 2.5), workers=(3, 12))
    return sketch, f"Requests take about {sketch.service_time_s:.1f} s"


def _batches(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (0.025, 0.08))
    sketch.busy_load = random.uniform(0.6, 1.2)
    sketch.top["load"] = {"batch": (size := random.randint(4, 24))}
    return sketch, f"Cameras fire in batches of {size}"


def _heavy_tail(random: Random) -> tuple[_Sketch, str]:
    sketch = _Sketch(random, (0.02, 0.06))
    distribution = random.choice(("lognormal", "pareto"))
    sketch.top |= {"distribution": distribution, "variation": round(random.uniform(1.5, 3), 2)}
    sketch.top["request"] = {"timeout": "60s"}  # or the longest requests would fail wherever they went
    return sketch, f"Service times with a heavy tail ({distribution})"


_MAKERS: dict[str, Callable[[Random], tuple[_Sketch, str]]] = {
    "narrow-uplink": _narrow_uplink,
    "narrow-peer": _narrow_peer,
    "workers-overstated": _workers_overstated,
    "workers-understated": _workers_understated,
    "status-calls": _status_calls,
    "slow-requests": _slow_requests,
    "batches": _batches,
    "heavy-tail": _heavy_tail,
}
ROUGH_PLANTS = tuple(_MAKERS)


def random_plant(seed: int, kind: str | None = None) -> Plant:
    """Without a kind, seeds take the kinds in turn."""
    kind = kind or ROUGH_PLANTS[seed % len(ROUGH_PLANTS)]
    return convert(random_settings(seed, kind), Plant, f"{kind}:{seed}")


def random_settings(seed: int, kind: str) -> dict[str, Any]:
    """The plant as its file would have it."""
    random = Random(f"{kind}/{seed}")
    while True:
        sketch, trait = _MAKERS[kind](random)
        sketch.add_load()
        if _is_light(plant := sketch.plant()) and _fits(plant):
            return {"name": f"{kind}:{seed}", "description": f"{trait}; {len(plant.sites)} sites"} | sketch.settings()


def _rates(plant: Plant) -> dict[Name, float]:
    return {name: max(site.rate or [0]) for name, site in plant.sites.items()}


def _bytes_each(plant: Plant) -> float:
    """In the direction that carries more."""
    return max(plant.mix.mean_request_bytes, plant.mix.mean_answer_bytes, 1)


def _is_light(plant: Plant) -> bool:
    total = sum(_rates(plant).values())
    return _RATES_PER_S[0] <= total <= _RATES_PER_S[1] and total * _bytes_each(plant) <= _MOST_BYTES_PER_S


def _fits(plant: Plant) -> bool:
    """Whether the others can take what the busy site cannot. They have room for their own load."""

    def carried(bandwidth_bps: float | None) -> float:
        return _FULLEST * (bandwidth_bps or math.inf) / (8 * _bytes_each(plant))

    spare = {name: _FULLEST * plant.capacity_per_s(name) - rate for name, rate in _rates(plant).items()}
    busy, *others = plant.sites
    taken = sum(
        min(spare[name], carried(plant.bandwidth_bps(busy, name)), carried(plant.sites[name].uplink)) for name in others
    )
    return -spare[busy] <= min(taken, carried(plant.sites[busy].uplink))
