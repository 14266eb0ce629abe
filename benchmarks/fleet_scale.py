"""A real controller and Mosquitto under many simulated agents, each on a connection of its own, at a 1 s slot.

python -m benchmarks.fleet_scale [--sites 300] [--services 3] [--minutes 10]
"""

import argparse
import json
import math
import random
import selectors
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from edgesteer_common.protocol.messages import (
    Abilities,
    Forwarding,
    InForce,
    Link,
    Plan,
    Report,
    ServiceReport,
    Totals,
    decode,
    encode,
    plan_topic,
)
from tests.support.fleet import Fleet

CAPACITY_RPS = 100.0


class SimulatedAgent:
    """Reports a slow wave of demand, up to 1.3 times its capacity, and forwards the excess as its plan says."""

    def __init__(self, number: int, services: list[str], port: int) -> None:
        self.name, self.seq, self.plans_received = f"site{number}", 0, 0
        self._rng = random.Random(number)
        self._phase = self._rng.uniform(0, 2 * math.pi)
        self._plans: dict[str, Plan] = {}
        self._totals: dict[str, dict[str, Totals]] = {service: {} for service in services}
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_message = self._on_plan
        self.client.connect("127.0.0.1", port, keepalive=600)
        self.client.subscribe(plan_topic(self.name))

    def report(self) -> None:
        self.seq += 1
        parts = [self._part(service) for service in self._totals]
        report = Report(
            site=self.name, agent_epoch="boot", seq=self.seq, proxy_epoch="run", interval_s=1.0, services=parts
        )
        self.client.publish(report.topic(), encode(report))

    def _on_plan(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        plan = decode(message.topic, message.payload)
        self._plans[plan.service] = plan
        self.plans_received += 1

    def _part(self, service: str) -> ServiceReport:
        rate = CAPACITY_RPS * (0.2 + 1.1 * max(math.sin(self._phase + self.seq / 40), 0) ** 4)
        arrivals = max(round(self._rng.gauss(rate, math.sqrt(rate))), 0)
        plan, totals = self._plans.get(service), self._totals[service]
        peers = plan.peers if plan else {}
        for name, peer in peers.items():
            if sent := round(max(arrivals - 0.85 * CAPACITY_RPS, 0) * peer.share):
                total = totals.setdefault(name, Totals())
                total.requests, total.bytes = total.requests + sent, total.bytes + 500 * sent
        return ServiceReport(
            name=service,
            arrivals=arrivals,
            health="up",
            address=f"{self.name}.invalid:9101",
            workers=4,
            capacity_rps=CAPACITY_RPS,
            totals=totals,
            links={name: Link(True, 0.01 + (int(name[4:]) + int(self.name[4:])) % 30 / 1000) for name in peers},
            in_force=InForce(state="plan", term=plan.term, seq=plan.seq) if plan else InForce(),
            abilities=Abilities(windows=True),
            in_flight=self._rng.randrange(6),
            queue_limit=200,
            inbound_limit=150,
            request_bytes=500,
            forwarding={name: Forwarding(in_flight=1) for name in list(peers)[: 4 * (rate > 0.85 * CAPACITY_RPS)]},
            latencies=dict.fromkeys(range(16, 30), arrivals // 14),
        )


def drive(agents: list[SimulatedAgent], seconds: int) -> None:
    with selectors.DefaultSelector() as selector:
        for agent in agents:
            selector.register(agent.client.socket(), selectors.EVENT_READ, agent.client)
        started = time.monotonic()
        for second in range(1, seconds + 1):
            for agent in agents:
                agent.report()
            while (left_s := started + second - time.monotonic()) > 0:
                for key, _ in selector.select(left_s):
                    key.data.loop_read()


def measure(fleet: Fleet, sites: int, service_count: int, minutes: int) -> Iterator[str]:
    services = [f"service{number}" for number in range(service_count)]
    budgets = {service: {"budget": f"{6 * sites}/s"} for service in services}
    controller = fleet.controller(slot="1s", services=budgets).wait()
    agents = [SimulatedAgent(number, services, fleet.broker.port) for number in range(sites)]
    ours, broker = psutil.Process(controller.child.pid), psutil.Process(fleet.broker.child.pid)

    def figures() -> tuple[float, ...]:
        missed = json.loads(controller.get("/api/state"))["controller"]["missed_slots"]
        plans = sum(agent.plans_received for agent in agents)
        return time.monotonic(), missed, plans, sum(ours.cpu_times()[:2]), sum(broker.cpu_times()[:2])

    drive(agents, 10)
    before = figures()
    for minute in range(1, minutes + 1):
        drive(agents, 60)
        after = figures()
        seconds, missed, plans, cpu_s, broker_cpu_s = (new - old for new, old in zip(after, before, strict=True))
        before = after
        yield (
            f"minute {minute}: {missed:.0f} missed slots, {plans / seconds / sites / service_count:.3f} plans a slot, "
            f"{ours.memory_info().rss / 2**20:.0f} MiB, {cpu_s / seconds:.0%} of a core "
            f"({cpu_s / max(broker_cpu_s, 0.01):.0f} times Mosquitto's)"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--sites", 300), ("--services", 3), ("--minutes", 10)):
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
        for line in measure(fleet, options.sites, options.services, options.minutes):
            print(line, flush=True)
