"""The policies that edgesteer is measured against: the proxies' own balancers, told each site's true capacity."""

import math
from typing import Any

from edgesteer_common.names import Name
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.policies import Balancer
from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.ports import is_listening
from edgesteer_loadtest.rig.processes import Children
from edgesteer_loadtest.rig.rendering import render

_LEAST_QUEUE_S = 2.0
_QUEUE_IN_SERVICE_TIMES = 5
_WINDOW = 3
_BUSY_PER_WORKER = 1.5
_MAX_WEIGHT = 256


def start_balancer(group: Children, layout: Layout, policy: Balancer) -> None:
    sites = [_site(layout, name) for name in layout.ports]
    values = {"policy": policy.name, "sites": sites, "window": _WINDOW, "grpc": layout.protocol == "grpc"}
    values["timeout_s"] = max(60, math.ceil(2 * layout.plant.timeout_s))
    program = require_program(policy.proxy)
    if policy.proxy == "haproxy":
        config = group.write("haproxy.cfg", render("haproxy.cfg", **values))
        group.start("haproxy", [program, "-db", "-f", config])
    else:
        config = group.write("envoy.yaml", render("envoy.yaml", **values))
        group.start("envoy", [program, "-c", config, "--concurrency", "1", "--disable-hot-restart", "-l", "warn"])
    group.wait_until(lambda: all(is_listening(at.gateway) for at in layout.ports.values()), f"{policy.proxy} to listen")


def _site(layout: Layout, name: Name) -> dict[str, Any]:
    plant = layout.plant
    # Each gateway lists its own service first and the rest by distance, so that ties go to the nearest.
    targets = sorted(plant.sites, key=lambda target: (target != name, plant.rtt_s(name, target)))
    return {
        "id": name.id,
        "gateway_port": layout.ports[name].gateway,
        "peer_port": layout.ports[name].peer,
        # Told nothing, it takes the service to do one request at a time.
        "busy_at": math.ceil(_BUSY_PER_WORKER * (plant.workers_told(name) or bool(plant.sites[name].workers))),
        "servers": [_server(layout, name, target) for target in targets if plant.sites[target].workers],
    }


def _server(layout: Layout, source: Name, target: Name) -> dict[str, Any]:
    plant = layout.plant
    capacity = plant.capacity_per_s(target)
    workers = plant.sites[target].workers or 0
    queued = capacity * max(_LEAST_QUEUE_S, _QUEUE_IN_SERVICE_TIMES * plant.slowest_s)
    return {
        "id": target.id,
        "local": source == target,
        "port": layout.route(source, target),
        "load_port": layout.ports[target].load,
        "weight": max(1, round(_MAX_WEIGHT * capacity / max(map(plant.capacity_per_s, plant.sites)))),
        "limit": workers + math.ceil(queued),
        "shared_limit": workers + math.ceil(queued / len(plant.sites)),
    }
