"""What the history, the API and the metrics cost for a large fleet, in CPU time and on disk.

Usage: python benchmarks/web.py [--sites 300] [--services 3]
"""

import argparse
import random
import socket
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import httpx

from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.messages import Report, ServiceReport
from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.history.archive import RINGS, Archive
from edgesteer_controller.live.history.sample import Sample
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.web.server import serving

SLOTS = 120


def cpu_ms(work: Callable[[], object], repeats: int = 3) -> float:
    work()
    started = time.process_time()
    for _ in range(repeats):
        work()
    return 1000 * (time.process_time() - started) / repeats


def run_slot(controller: Controller, sites: int, services: int, rng: random.Random) -> None:
    controller.slots += 1
    now = time.monotonic() + controller.slots
    with controller.operating() as core:
        for site in range(sites):
            parts = [
                ServiceReport(
                    name=f"service-{service}",
                    arrivals=rng.randrange(120),
                    health="up",
                    address=f"plant-{site}:9101",
                    workers=4,
                    capacity_rps=rng.uniform(90, 110),
                )
                for service in range(services)
            ]
            report = Report(
                site=f"plant-{site}",
                agent_epoch="a",
                seq=controller.slots,
                proxy_epoch="a",
                interval_s=1,
                services=parts,
            )
            core.receive(report, now)
        list(core.tick(True, now))
        controller.views = [loop.view for loop in core.services.values() if loop.view]


def measure(folder: Path, sites: int, services: int) -> None:
    rng, archive = random.Random(0), Archive(folder)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        http = f"127.0.0.1:{spare.getsockname()[1]}"
    never_called = f"mqtt://{http}"
    settings = convert({"broker": never_called, "state_dir": str(folder), "http": http}, ControllerSettings, "settings")
    controller = Controller(settings)
    for _ in range(3):
        run_slot(controller, sites, services, rng)
    planning_ms = cpu_ms(lambda: run_slot(controller, sites, services, rng))
    views = [
        replace(view, sites=[replace(site, arrival_rps=rng.uniform(0, 120)) for site in view.sites])
        for view in controller.views
    ]
    started = time.process_time()
    for second in range(SLOTS):
        for view in views:
            archive.add(view.id, Sample.of(view), second)
    costs_ms = {"history, each slot": 1000 * (time.process_time() - started) / SLOTS}
    archive.close()
    with serving(controller), httpx.Client(base_url=f"http://{settings.http}", trust_env=False) as client:
        for path in ("/api/state", "/metrics"):
            costs_ms[path] = cpu_ms(lambda path=path: client.get(path).raise_for_status())
    print(f"planning a slot: {planning_ms:.0f} ms")
    for name, cost_ms in costs_ms.items():
        print(f"{name}: {cost_ms:.1f} ms, {cost_ms / planning_ms:.2f} of that")
    rows = sum(ring.span_s // ring.step_s for ring in RINGS)
    print(f"history.db when full: {(folder / 'history.db').stat().st_size * rows / SLOTS / 1e6:.0f} MB, projected")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=300)
    parser.add_argument("--services", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), arguments.sites, arguments.services)
