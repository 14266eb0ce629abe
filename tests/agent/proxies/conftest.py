import json
from dataclasses import replace

import pytest

from edgesteer_agent.proxies.registry import make_driver
from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert
from edgesteer_common.config.values import Address
from edgesteer_common.proxies import PROXIES
from tests.support.basics import free_port, need, wait_for
from tests.support.traffic import Service

SERVICE = "line_202"  # the id of "Line 2"


class Gateway:
    """A real proxy under its driver, with a service behind it, and no agent."""

    def __init__(self, name, proxy, folder, authority=None, **settings):
        """With an `authority`, it speaks mutual TLS to its peers."""
        self.name, self.service = name, Service(name)
        self.port, self.peer_port = free_port(), free_port()
        self.address = Address(f"127.0.0.1:{self.peer_port}")
        self._service_fields = {
            "listen": f"127.0.0.1:{self.port}",
            "peer_listen": str(self.address),
            "upstream": self.service.address,
            "workers": 4,
            **settings,
        }
        self._fields = {"site": name, "broker": "mqtt://127.0.0.1:1", "proxy": proxy, "state_dir": str(folder)}
        if authority:
            files = map(str, (authority.path, *authority.issue(name, "127.0.0.1")))
            self._fields |= {
                "broker": "mqtts://127.0.0.1:1",
                "tls": dict(zip(("ca", "cert", "key"), files, strict=True)),
            }
        self.settings = self.settings_with()
        folder.mkdir(parents=True)
        replicas = next(iter(self.settings.services.values())).replicas
        self.routing = Routing(replicas, limit=100)
        self.timings = []
        self.driver = make_driver(self.settings)
        self.driver.actuator.start({SERVICE: self.routing})

    @property
    def pid(self):
        return json.loads((self.settings.state_dir / "proxy.json").read_text())["pid"]

    def settings_with(self, others=None, **changes):
        """A key that is set to None is left out."""
        service = {key: value for key, value in (self._service_fields | changes).items() if value is not None}
        return convert({**self._fields, "services": {"Line 2": service, **(others or {})}}, AgentSettings, "test")

    def reload(self, **changes):
        settings = self.settings_with(**changes)
        self.driver.actuator.reload(settings, {SERVICE: self.routing})
        self.settings = settings

    def restart_agent(self, **changes):
        """Make a new driver, and leave the proxy running for it."""
        self.settings = self.settings_with(**changes) if changes else self.settings
        self.driver = make_driver(self.settings)
        self.driver.actuator.start({SERVICE: self.routing})

    def steer(self, **changes):
        self.routing = replace(self.routing, **changes)
        self.driver.actuator.apply(SERVICE, self.routing)

    def meet(self, *peers):
        self.steer(peers={peer.name: peer.address for peer in peers})
        wait_for(lambda: all(self.read().up.get(peer.name) for peer in peers), "the peers to be up")

    def supervise(self):
        self.driver.actuator.supervise({SERVICE: self.routing})

    def read(self):
        reading = self.driver.telemetry.read()[SERVICE]
        self.timings += reading.timings
        return reading

    def await_timings(self, count):
        """All timings so far, once there are at least `count`."""
        wait_for(lambda: self.read() and len(self.timings) >= count, f"{count} timings")
        return self.timings

    def await_in_flight(self, count, at=LOCAL):
        wait_for(lambda: self.read().in_flight.get(at, 0) == count, f"{count} in flight at {at}", every=0.005)


@pytest.fixture(params=list(PROXIES))
def gateway(request, tmp_path):
    """Makes gateways. The one under test is of each kind in turn; its peers are HAProxy unless `same_kind`."""
    need(request.param)
    need("haproxy")
    made = []

    def make(name, same_kind=False, **settings):
        proxy = request.param if same_kind or not made else "haproxy"
        folder = tmp_path / "a folder with a name so long that no socket path under it would be allowed" / name
        made.append(Gateway(name, proxy, folder, **settings))
        return made[-1]

    yield make
    for one in made:
        one.service.stop()
    for one in made:
        one.driver.actuator.stop()
