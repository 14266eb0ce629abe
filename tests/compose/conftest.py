import json
import os
import secrets
import urllib.request
from contextlib import closing

import docker
import pytest

from tests.support.basics import EDGESTEER, free_port, need, wait_for
from tests.support.images import base_image, build_environment, run, succeeds

FACTORIES = ("north", "east", "south", "west")


def fetch(port, path, body=None):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", body, timeout=20) as answer:
        return answer.read()


class Stack:
    """What compose/ holds, under a name and on ports of its own, with the load held at its first step."""

    def __init__(self, client, folder, name, base):
        self.client, self.folder, self.name = client, folder, name
        self.dashboard_port, self.locust_port = free_port(), free_port()
        ports = {"DASHBOARD_PORT": str(self.dashboard_port), "LOCUST_PORT": str(self.locust_port)}
        self._environment = os.environ | build_environment() | ports | {"BASE": base, "COMPOSE_HTTP_TIMEOUT": "300"}
        self._environment.pop("SOLVER", None)
        is_plugin = succeeds("docker", "compose", "version")
        self._program = [need("docker"), "compose"] if is_plugin else [need("docker-compose")]
        run(*EDGESTEER, "compose", folder, "--name", name)
        load = folder / "settings/load.json"
        load.write_text(json.dumps(json.loads(load.read_text()) | {"step_s": 3600}))

    def compose(self, *arguments, **variables):
        return run(*self._program, *arguments, cwd=self.folder, env=self._environment | variables)

    def containers(self):
        """By service."""
        found = self.client.containers.list(all=True, filters={"label": f"com.docker.compose.project={self.name}"})
        return {container.labels["com.docker.compose.service"]: container for container in found}

    def state(self):
        return json.loads(fetch(self.dashboard_port, "/api/state"))

    def service(self):
        return next(iter(self.state()["services"]), {"sites": []})

    def site(self, name):
        return next((site for site in self.service()["sites"] if site["name"] == name), {})

    def measure(self, requests=120):
        """Locust's figures by factory, over the next `requests` of the busy one."""

        def rows():
            found = {row["name"]: row for row in json.loads(fetch(self.locust_port, "/stats/requests"))["stats"]}
            return found.get("north", {}).get("num_requests", 0) >= requests and found

        wait_for(lambda: fetch(self.locust_port, "/stats/reset", b""), "Locust", timeout=240, every=1)
        return wait_for(rows, "Locust's requests", timeout=120, every=1)

    def steer(self):
        """Starts the controller, the first time."""
        if "controller" not in self.containers():
            self.compose("up", "--detach", "controller")
        wait_for(lambda: fetch(self.dashboard_port, "/ready") is not None, "the controller", timeout=600, every=1)

        def settled():
            sites = self.service()["sites"]
            return [site["plan_applied"] and site["status"] == "up" and site["in_flight"] < 10 for site in sites]

        wait_for(lambda: settled() == [True] * len(FACTORIES), "every factory to be steered", timeout=120, every=0.5)


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """Up, but with no controller yet."""
    need("docker")
    name = f"edgesteer-test-{secrets.token_hex(3)}"
    with closing(docker.from_env(timeout=300)) as client:
        with base_image(client, name) as base:
            stack = Stack(client, tmp_path_factory.mktemp("stack"), name, base)
            try:
                stack.compose("build")
                stack.compose("up", "--detach", "locust")
                yield stack
            finally:
                print(stack.compose("logs", "--no-color", "--tail", "30"))
                stack.compose("down", "--volumes", "--rmi", "local")
        left = [*client.containers.list(all=True), *client.networks.list(), *client.volumes.list()]
        names = [each.name for each in left] + [tag for image in client.images.list() for tag in image.tags]
        assert not [each for each in names if name in each]
