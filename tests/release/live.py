"""A small fleet at work, for what only a running controller and agent can show."""

import json
import urllib.request
from contextlib import contextmanager

from tests.release import surface
from tests.support.basics import free_port
from tests.support.fleet import Fleet
from tests.support.traffic import Load


@contextmanager
def busy_fleet(folder, command, listener=None):
    """North gets more than it can serve, and forwards to south."""
    with Fleet(folder) as fleet:
        if listener:
            listener(fleet.broker)
        metrics = f"127.0.0.1:{free_port()}"
        controller = fleet.controller(command=command, record=True, services={"inspect": {"budget": "100/s"}})
        north = fleet.agent("north", workers=1, service_s=0.04, command=command, metrics=metrics)
        south = fleet.agent("south", workers=4, service_s=0.04, command=command)
        controller.wait().wait_for_plans(north.wait(), south.wait())
        with Load(north.port, 30), Load(south.port, 5):
            controller.wait_slots(8)
            yield controller, north, south, f"http://{metrics}/metrics"


def live_facts(controller, agent_metrics_url):
    with urllib.request.urlopen(agent_metrics_url, timeout=10) as answer:
        agent_page = answer.read().decode()
    return {
        "routes": set(surface.routes(json.loads(controller.get("/openapi.json")))),
        "metrics": {*surface.metrics("controller", controller.get("/metrics")), *surface.metrics("agent", agent_page)},
    }
