"""The agent's memory and CPU at 200 requests a second, beside those of the proxy that it steers.

python -m benchmarks.agent_footprint [--seconds 30]
"""

import argparse
import tempfile
import time
from pathlib import Path

import psutil

from edgesteer_common.proxies import PROXIES
from tests.support.basics import free_port
from tests.support.fleet import Fleet
from tests.support.traffic import Load


def cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def measure(proxy: str, seconds: float, folder: Path) -> str:
    with Fleet(folder) as fleet:
        controller = fleet.controller(slot="1s")
        busy = fleet.agent("north", proxy, service_s=0.02, metrics=f"127.0.0.1:{free_port()}")
        peers = [fleet.agent(name, service_s=0.02) for name in ("east", "south", "west")]
        controller.wait().wait_for_plans(busy, *peers)
        processes = psutil.Process(busy.child.pid), psutil.Process(busy.proxy_pid)
        with Load(busy.port, 200):
            time.sleep(3)
            before = [cpu_s(process) for process in processes]
            time.sleep(seconds)
            cores = [(cpu_s(process) - start) / seconds for process, start in zip(processes, before, strict=True)]
        mib = [process.memory_info().rss / 2**20 for process in processes]
    return (
        f"{proxy}: the agent has {mib[0]:.1f} MiB resident ({mib[0] / mib[1]:.2f} of the proxy's) "
        f"and uses {cores[0]:.2%} of a core ({cores[0] / cores[1]:.2f} of the proxy's)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    seconds = min(parser.parse_args().seconds, 150)
    for proxy in PROXIES:
        with tempfile.TemporaryDirectory() as folder:
            print(measure(proxy, seconds, Path(folder)), flush=True)
