"""A small fleet at work, for what only a running controller and agent can show."""

import json
import urllib.request
from contextlib import contextmanager

from paho.mqtt import client as mqtt
from paho.mqtt import publish

from tests.release import surface
from tests.release.released import HERE
from tests.support.basics import free_port, wait_for
from tests.support.traffic import Load

SAMPLE_PLAN = HERE / "messages/edgesteer.sites.north.plans.inspect.msgpack"


@contextmanager
def overheard(broker):
    """Every topic and payload that crosses the broker meanwhile, as a list that grows."""
    heard, subscribed = [], []
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: heard.append((message.topic, message.payload))
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect("127.0.0.1", broker.port)
    client.subscribe("#")
    client.loop_start()
    try:
        wait_for(lambda: subscribed, "the subscription")
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


class BusyFleet:
    """North is busy, and south has room to spare."""

    def __init__(self, fleet):
        self._broker, self._metrics, self._seen = fleet.broker, f"127.0.0.1:{free_port()}", set()
        self.controller = fleet.controller(record=True, services={"inspect": {"budget": "100/s"}})
        self.north = fleet.agent("north", workers=2, service_s=0.08, metrics=self._metrics)
        self.south = fleet.agent("south", workers=8, service_s=0.08)
        self.controller.wait().wait_for_plans(self.north, self.south)

    @contextmanager
    def at_work(self):
        """With something to drop and something to ignore, since a counter shows its labels only once it counts."""
        plans = "edgesteer/sites/north/plans/inspect"
        nonsense = [("edgesteer/sites/north/report", b"\xc1"), (plans, b"\xc1"), (plans, SAMPLE_PLAN.read_bytes())]
        publish.multiple(nonsense, "127.0.0.1", self._broker.port)
        with Load(self.north.port, 15), Load(self.south.port, 5):
            yield

    def routes(self):
        return set(surface.routes(json.loads(self.controller.get("/openapi.json"))))

    def metrics(self):
        """All that any call has seen so far: a gauge is absent while its value is unknown."""
        with urllib.request.urlopen(f"http://{self._metrics}/metrics", timeout=10) as answer:
            self._seen.update(surface.metrics("agent", answer.read().decode()))
        self._seen.update(surface.metrics("controller", self.controller.get("/metrics")))
        return self._seen
