"""A small edgesteer agent for one service, written from docs/wire-format.md with only msgpack and paho-mqtt."""

import argparse
import hashlib
import random
import re
import secrets
import signal
import threading
import unicodedata
from time import monotonic, sleep

import msgpack
import paho.mqtt.client as mqtt
from relay import Relay, listen, probe

PLAN_DEFAULTS = {"mode": "steer", "stay": 1.0, "guard": None, "peers": {}}
REPORTS_REMEMBERED = 128


def id_of(name: str) -> str:
    folded = unicodedata.normalize("NFC", name.strip().casefold())
    text = re.sub(r"[^a-z0-9-]", lambda match: "".join(f"_{byte:02x}" for byte in match[0].encode()), folded)
    return text if len(text) <= 48 else f"{text[:24]}__{hashlib.sha256(folded.encode()).hexdigest()[:20]}"


class ExampleAgent:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.topics = f"edgesteer/sites/{id_of(options.site)}"
        self.boot = secrets.token_hex(8)
        self.relay = Relay(id_of(options.site), options.upstream, self.choose_peer, self.is_drained)
        self.seq = 0
        self.reported_at = {0: monotonic()}  # by seq
        self.plan: dict | None = None
        self.accepted_at = 0.0
        self.links: dict[str, dict] = {}

    def announcement(self, state: str) -> tuple[str, bytes]:
        fields = {"site": self.options.site, "boot": self.boot, "state": state, "services": [self.options.service]}
        return f"{self.topics}/announcement", msgpack.packb({"version": 1, "proxy": "example", **fields})

    def report(self, leaving: bool = False) -> tuple[str, bytes]:
        now = monotonic()
        interval_s = max(now - self.reported_at[self.seq], 0.001)
        self.seq += 1
        self.reported_at[self.seq] = now
        self.reported_at.pop(self.seq - REPORTS_REMEMBERED, None)
        report = {
            "version": 1,
            "site": self.options.site,
            "boot": self.boot,
            "run": self.boot,  # the relay's counters start and end with this process
            "seq": self.seq,
            "interval_s": interval_s,
            "leaving": leaving,
            "services": [self.service_report()],
        }
        return f"{self.topics}/report", msgpack.packb(report)

    def service_report(self) -> dict:
        relay, plan = self.relay, self.plan_in_force()
        health = "up" if relay.service_is_up() else "down"
        with relay.lock:
            arrivals, relay.arrivals = relay.arrivals, 0
            return {
                "name": self.options.service,
                "arrivals": arrivals,
                "health": health,
                "address": self.options.peer_listen,
                "workers": self.options.workers,
                "capacity_rps": self.options.capacity_rps,
                "in_flight": relay.in_flight,
                "failed": relay.failed,
                "totals": {destination: dict(totals) for destination, totals in relay.totals.items()},
                "guests": dict(relay.inbound),
                "links": self.links,
                "in_force": {"state": "plan", "term": plan["term"], "seq": plan["seq"]} if plan else {},
            }

    def on_connect(self, client: mqtt.Client, *_: object) -> None:
        client.subscribe(f"{self.topics}/plans/{id_of(self.options.service)}")
        client.publish(*self.announcement("online"), retain=True)

    def on_plan(self, _client: mqtt.Client, _data: object, message: mqtt.MQTTMessage) -> None:
        try:
            plan = PLAN_DEFAULTS | msgpack.unpackb(message.payload)
            if plan["version"] == 1 and not message.retain and self.accepts(plan):
                self.accepted_at, self.plan = monotonic(), plan
        except (ValueError, TypeError, KeyError) as error:
            print(f"dropped a malformed plan: {error!r}", flush=True)

    def accepts(self, plan: dict) -> bool:
        """The rules under "Which plan to follow"."""
        now, last = monotonic(), self.plan
        if plan["boot"] != self.boot or now - self.reported_at.get(plan["report_seq"], -1e18) > plan["ttl_s"]:
            return False
        if last is None:
            return True
        silence_s = now - self.accepted_at
        if (plan["controller"], plan["term"]) == (last["controller"], last["term"]):
            return plan["seq"] > last["seq"] or (silence_s > last["ttl_s"] and plan["report_seq"] > last["report_seq"])
        may_take_over = plan["term"] > last["term"] or silence_s > 2.5 * last["slot_s"]
        return may_take_over and plan["report_seq"] >= last["report_seq"]

    def plan_in_force(self) -> dict | None:
        plan = self.plan
        return plan if plan and plan["mode"] != "shadow" and monotonic() - self.accepted_at <= plan["ttl_s"] else None

    def is_drained(self) -> bool:
        plan = self.plan_in_force()
        return plan is not None and plan["mode"] == "drain"

    def choose_peer(self, in_flight: int) -> tuple[str, str] | None:
        """The rules under "Following a plan", for one request. None keeps it here."""
        plan, links = self.plan_in_force(), self.links
        if not plan or (random.random() < plan["stay"] and (plan["guard"] is None or in_flight < plan["guard"])):
            return None
        up = {name: peer for name, peer in plan["peers"].items() if links.get(name, {"up": True})["up"]}
        if not up:
            return None
        planned = random.random() < sum(peer["share"] for peer in up.values())
        weights = [peer["share" if planned else "reserve"] for peer in up.values()]
        [name] = random.choices(list(up), weights if any(weights) else None)
        return name, up[name]["address"]

    def probe_peers(self) -> None:
        while True:
            peers = self.plan["peers"] if self.plan else {}
            self.links = {name: probe(peer["address"]) for name, peer in peers.items()}
            sleep(1)

    def run(self, stop: threading.Event) -> None:
        listen(self.options.listen, self.relay.from_device)
        listen(self.options.peer_listen, self.relay.from_peer)
        threading.Thread(target=self.probe_peers, daemon=True).start()
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_message = self.on_connect, self.on_plan
        client.will_set(*self.announcement("lost"), retain=True)
        client.reconnect_delay_set(1, 1)
        client.connect_async(self.options.broker_host, self.options.broker_port, keepalive=5)
        client.loop_start()
        while not stop.wait(self.plan["slot_s"] if self.plan else 1):
            client.publish(*self.report())
        client.publish(*self.report(leaving=True))
        client.publish(*self.announcement("left"), retain=True)
        client.disconnect()
        client.loop_stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--site", required=True)
    parser.add_argument("--service", required=True)
    parser.add_argument("--broker-host", default="127.0.0.1")
    parser.add_argument("--broker-port", type=int, default=1883)
    parser.add_argument("--listen", required=True, help="host:port that devices call")
    parser.add_argument("--peer-listen", required=True, help="host:port that other sites call")
    parser.add_argument("--upstream", required=True, help="host:port of the local service")
    parser.add_argument("--workers", type=int, required=True, help="requests that the service works on at once")
    parser.add_argument("--capacity-rps", type=float, help="requests a second that it can answer")
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    ExampleAgent(parser.parse_args()).run(stop)


if __name__ == "__main__":
    main()
