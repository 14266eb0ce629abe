"""edgesteer itself, on a plant: an agent for each site and a controller, with the minimal settings and nothing more."""

import http.client
import json
import os
import re
import signal
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from edgesteer_common.names import Name
from edgesteer_common.runtime.host import try_lock
from edgesteer_loadtest.policies import Steered
from edgesteer_loadtest.rig.brokers import start_broker
from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.ports import free_port, is_listening
from edgesteer_loadtest.rig.processes import Child, Children
from edgesteer_loadtest.terminal import say

SERVICE = "inspect"
_COMPILE_NOTICE = re.compile(r'((?:Compiling|The compiled code) .*\.)(?:"})?\n')
EDGESTEER = (sys.executable, "-m", "edgesteer_common")


@dataclass(frozen=True)
class Budget:
    """Each forward costs 1."""

    per_s: float
    period_s: float


class SteeredFleet:
    """The broker and the agents. Until the controller is started, every site serves its own requests."""

    def __init__(self, group: Children, layout: Layout, proxy: str, broker: str, http_port: int | None = None) -> None:
        self._group = group
        self._layout = layout
        self._http_port = http_port or free_port()
        self._broker_url = start_broker(group, broker)
        for index, name in enumerate(layout.ports):
            self._start_agent(name, proxy, group.folder / f"site{index}")

    @property
    def controller_url(self) -> str:
        return f"http://127.0.0.1:{self._http_port}/"

    def _start_agent(self, name: Name, proxy: str, state_dir: Path) -> None:
        ports, workers = self._layout.ports[name], self._layout.plant.sites[name].workers
        peer_address = _loopback(ports.peer)
        service: dict[str, Any] = {"listen": _loopback(ports.gateway)}
        if workers:
            service |= {"peer_listen": peer_address, "advertise": peer_address}
            service |= {"upstream": ("grpc://" if self._layout.protocol == "grpc" else "") + _loopback(ports.service)}
        if told := self._layout.plant.workers_told(name):
            service["workers"] = told
        settings = {"site": name, "broker": self._broker_url, "proxy": proxy, "state_dir": state_dir.name}
        config = self._group.write(f"{state_dir.name}.toml", tomli_w.dumps(settings | {"services": {SERVICE: service}}))
        command = [*EDGESTEER, "agent", "--config", str(config)]
        self._group.start(f"agent {name}", command, after_failure=partial(stop_orphaned_proxy, state_dir))

    def start_controller(self, policy: Steered, budget: Budget | None) -> None:
        limits = {"budget": f"{budget.per_s}/s", "budget_period": f"{budget.period_s:f}s"} if budget else {}
        settings = {
            "broker": self._broker_url,
            "state_dir": "controller",
            "http": _loopback(self._http_port),
            "solver": policy.solver,
            "guard": policy.guard,
            "services": {SERVICE: limits},
            "links": [{"from": a, "to": b, "address": _loopback(port)} for (a, b), port in self._layout.links.items()],
        }
        config = self._group.write("controller.toml", tomli_w.dumps(settings))
        self._controller = self._group.start("controller", [*EDGESTEER, "controller", "--config", str(config)])

    def wait_for_gateways(self) -> None:
        ports = [at.gateway for at in self._layout.ports.values()]
        self._group.wait_until(lambda: all(map(is_listening, ports)), "every agent's proxy to listen")

    def wait_for_plans(self) -> None:
        is_ready = passing_on_compile_notices(self._controller, lambda: self._get("/ready") is not None)
        self._group.wait_until(is_ready, "the controller to be ready", timeout_s=600)
        self._group.wait_until(self._every_site_has_a_plan, "every site to apply a plan")

    def _every_site_has_a_plan(self) -> bool:
        services = json.loads(self._get("/api/state") or "{}").get("services", [])
        return sum(site["plan_applied"] for service in services for site in service["sites"]) == len(self._layout.ports)

    def _get(self, path: str) -> bytes | None:
        connection = http.client.HTTPConnection("127.0.0.1", self._http_port, timeout=5)
        with suppress(OSError, http.client.HTTPException), closing(connection):
            connection.request("GET", path)
            if (response := connection.getresponse()).status == http.client.OK:
                return response.read()
        return None


def passing_on_compile_notices(controller: Child, condition: Callable[[], bool]) -> Callable[[], bool]:
    """A condition to wait for. Meanwhile the user is told if the controller compiles, or cannot keep the result."""
    told: set[str] = set()

    def check() -> bool:
        for notice in _COMPILE_NOTICE.findall(controller.said()):
            if notice not in told:
                told.add(notice)
                say(notice)
        return condition()

    return check


def _loopback(port: int) -> str:
    return f"127.0.0.1:{port}"


def stop_orphaned_proxy(state_dir: Path) -> None:
    """A proxy outlives an agent that was killed. It holds a lock on the file with its pid for as long as it lives."""
    with suppress(OSError, ValueError):
        if _is_held(state_dir / "proxy.lock") and not _is_held(state_dir / "agent.lock"):
            os.kill(int((state_dir / "proxy.lock").read_bytes()), signal.SIGKILL)


def _is_held(path: Path) -> bool:
    if lock := try_lock(path):
        lock.close()
    return lock is None
