"""What the gateway adds to a request that stays at home, beside a plain HAProxy with one `server` line.

python -m benchmarks.gateway_overhead [--rounds 5] [--seconds 3] [--proxy haproxy]

The gateway runs under a real agent and controller. The load comes from wrk, and the two take turns in each round.
"""

import argparse
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from edgesteer_common.proxies import PROXIES
from edgesteer_common.runtime.programs import require_program
from tests.support.basics import free_port, wait_for
from tests.support.fleet import Fleet, listens

RECIPES = Path(__file__).parent.parent / "examples/recipes"
CONFIG = """global
    nbthread 1
    maxconn 1000
defaults
    mode http
    timeout connect 1s
    timeout client 1m
    timeout server 1m
listen only
    bind 127.0.0.1:{port}
    {line}
"""
UNITS_MS = {"us": 0.001, "ms": 1, "s": 1000}


class Figures(NamedTuple):
    latency_ms: float
    rps: float
    proxy_us: float
    agent_us: float = 0.0


@contextmanager
def serving(port: int, *command: str | Path) -> Iterator[int]:
    """In a session of its own, as the agent's proxy is, since Linux may share a busy core out by session."""
    with subprocess.Popen(command, cwd=RECIPES, start_new_session=True) as process:
        try:
            wait_for(lambda: listens(port), str(command[0]))
            yield process.pid
        finally:
            process.kill()


def haproxy(folder: Path, port: int, line: str) -> list[str | Path]:
    (path := folder / f"{port}.cfg").write_text(CONFIG.format(port=port, line=line))
    return [require_program("haproxy"), "-q", "-db", "-f", path]


def wrk(port: int, connections: int, seconds: int) -> str:
    script = str(Path(__file__).with_name("post.lua"))
    command = [
        "wrk",
        "-t1",
        f"-c{connections}",
        f"-d{seconds}s",
        "--latency",
        "-s",
        script,
        f"http://127.0.0.1:{port}/",
    ]
    said = subprocess.check_output(command, text=True)
    if "Non-2xx" in said or "Socket errors" in said:
        raise SystemExit(f"requests failed:\n{said}")
    return said


def cpu_s(pid: int) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


def measure(port: int, pids: list[int], seconds: int) -> Figures:
    """The median latency on one connection. Then, on 32, the rate and each process's CPU time for a request."""
    ((median, unit),) = re.findall(r"50% +([\d.]+)(\w+)", wrk(port, 1, seconds))
    before_s = list(map(cpu_s, pids))
    requests = int(re.findall(r"(\d+) requests in", wrk(port, 32, seconds))[0])
    each_us = [(cpu_s(pid) - start_s) / requests * 1e6 for pid, start_s in zip(pids, before_s, strict=True)]
    return Figures(float(median) * UNITS_MS[unit], requests / seconds, *each_us)


def compare(folder: Path, service_port: int, options: argparse.Namespace) -> str:
    plain_port, upstream = free_port(), f"127.0.0.1:{service_port}"
    with Fleet(folder) as fleet, serving(plain_port, *haproxy(folder, plain_port, f"server s {upstream}")) as plain_pid:
        agent = fleet.agent("north", options.proxy, workers=32, service={"upstream": upstream})
        fleet.controller(slot="1s").wait().wait_for_plans(agent)
        contenders = ((plain_port, [plain_pid]), (agent.port, [agent.proxy_pid, agent.child.pid]))
        rounds = [[measure(*each, options.seconds) for each in contenders] for _ in range(options.rounds)]
    plain, ours = (Figures(*map(statistics.median, zip(*runs, strict=True))) for runs in zip(*rounds, strict=True))
    return (
        f"adds {ours.latency_ms - plain.latency_ms:.3f} ms to {plain.latency_ms:.3f}; "
        f"{ours.rps / plain.rps:.2f} of {plain.rps:.0f} requests a second; "
        f"each takes {ours.proxy_us:.0f} µs of the proxy's CPU, against {plain.proxy_us:.0f}, "
        f"and {ours.agent_us:.0f} µs of the agent's"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, choices=range(1, 21), default=5, metavar="1..20")
    parser.add_argument("--seconds", type=int, choices=range(1, 31), default=3, metavar="1..30")
    parser.add_argument("--proxy", choices=list(PROXIES), default="haproxy")
    options = parser.parse_args()
    if not shutil.which("wrk"):
        raise SystemExit("wrk is not installed. Install it: sudo apt-get install wrk")
    for name in ("a service that takes no time", "uvicorn"):
        with tempfile.TemporaryDirectory() as folder:
            port = free_port()
            command = haproxy(Path(folder), port, "http-request return content-type text/plain string ok")
            if name == "uvicorn":
                command = [sys.executable, "-m", "uvicorn", "--log-level", "error", "--port", str(port), "web:asgi"]
            with serving(port, *command):
                print(f"{name}: {compare(Path(folder), port, options)}", flush=True)


if __name__ == "__main__":
    main()
