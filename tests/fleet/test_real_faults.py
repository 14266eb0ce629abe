"""Kills, freezes and bad messages, on real processes and under load."""

import random
import signal
from collections import Counter

import msgspec
import pytest
from paho.mqtt import publish

from edgesteer_common.protocol.messages import Announcement, Peer, Plan, encode, plan_topic, report_topic
from tests.support.basics import wait_for
from tests.support.traffic import Load, call, sites_of

BAR = [{"from": "north", "to": "west", "allow": False}]


def overloaded(fleet, proxy="haproxy", **settings):
    """North serves 25 requests a second, and the tests send it 40."""
    controller = fleet.controller(links=BAR, **settings)
    north = fleet.agent("north", proxy, workers=2, service_s=0.08)
    south, west = (fleet.agent(name, workers=16, service_s=0.08) for name in ("south", "west"))
    controller.wait().wait_for_plans(north, south, west)
    return controller, north, south, west


def more_answers(load, count):
    start = len(load.answers)
    wait_for(lambda: len(load.answers) >= start + count, f"{count} more answers", timeout=60)
    return load.answers[start:]


def assert_sound(load, controller, agents):
    """No request failed or was served twice, none took the barred link, and each forward was charged once."""
    assert load.failures() == []
    assert sum((agent.service.seen for agent in agents), Counter()) == Counter(answer.id for answer in load.answers)
    hosts = Counter(answer.site for answer in load.answers)
    assert hosts.keys() == {"north", "south"}
    wait_for(lambda: controller.service()["budget"]["total_forwards"] >= hosts["south"], "the forwards to be charged")
    controller.wait_slots(3)
    assert controller.service()["budget"]["total_spend"] == hosts["south"]


@pytest.mark.parametrize("proxy", ["haproxy", "envoy"])
def test_no_request_fails_when_the_controller_the_broker_or_an_agent_is_killed(fleet, proxy):
    controller, north, south, west = overloaded(fleet, proxy)
    proxies = north.proxy_pid, south.proxy_pid
    with Load(north.port, 40) as load:
        controller.wait_slots(3)
        for victim in (controller, fleet.broker, north, south):
            victim.kill()
            answers = more_answers(load, 160)  # longer than a plan lasts
            assert sum(answer.site == "south" for answer in answers) > 0.25 * len(answers)
            victim.start()
            controller.wait().wait_slots(1)
            controller.wait_for_plans(north, south, west)
    assert_sound(load, controller, (north, south, west))
    assert (north.proxy_pid, south.proxy_pid) == proxies
    assert "adopted the running" in north.log and "in fallback" in north.log


def test_seeded_chaos_of_kills_and_freezes_with_a_standby(fleet):
    first, *agents = overloaded(fleet)
    controllers = [first, fleet.controller(links=BAR).wait()]
    rng = random.Random(7)
    with Load(agents[0].port, 40) as load:
        for _ in range(6):
            killed, frozen = rng.sample([*controllers, *agents, fleet.broker], 2)
            killed.kill()
            frozen.signal(signal.SIGSTOP)
            more_answers(load, rng.randrange(40, 120))
            killed.start()
            frozen.signal(signal.SIGCONT)
            more_answers(load, rng.randrange(20, 60))

    def sole_leader():
        leaders = [each for each in controllers if each.wait().service()["leading"]]
        return len(leaders) == 1 and leaders[0]

    wait_for(sole_leader, "one leader", timeout=120).wait_for_plans(*agents)
    assert_sound(load, wait_for(sole_leader, "one leader"), agents)


@pytest.mark.parametrize("proxy", ["haproxy", "envoy"])
def test_a_site_copes_alone_with_a_sick_service_a_killed_proxy_and_a_reboot(fleet, proxy):
    controller, north, south, west = overloaded(fleet, proxy)
    north.service.service_s = south.service.service_s = 0
    controller.kill()
    fleet.broker.kill()

    north.service.status = 503
    wait_for(lambda: sites_of(north.port, 40)["south"] >= 34, "the failing service to get probes only")
    assert call(north.peer_port, "/.edgesteer/probe").status == 503
    north.service.status = 200
    wait_for(lambda: sites_of(north.port, 40) == {"north": 40}, "the service to be trusted again", timeout=60)

    north.service.stop()
    assert sites_of(north.port, 10) == {"south": 10}
    pid = north.proxy_pid
    north.kill_proxy()
    wait_for(lambda: north.proxy_pid != pid and call(north.port).site == "south", "the proxy, with its peers")

    north.power_off()
    north.start().wait()
    assert sites_of(north.port, 10) == {"south": 10}
    assert not west.service.seen


def test_a_second_agent_of_the_same_name_is_told_and_not_followed(fleet):
    controller, first = fleet.controller(), fleet.agent("north", workers=4)
    controller.wait().wait_for_plans(first)
    clone = fleet.agent("North", workers=9)
    wait_for(lambda: "another agent is already running" in clone.log, "the message")
    assert "a second agent reports" in controller.log
    assert [(site["name"], site["workers"]) for site in controller.service()["sites"]] == [("north", 4)]


def test_bad_and_retained_messages_are_dropped_and_steering_goes_on(fleet):
    def send(messages, retain=False):
        publish.multiple([(topic, data, 1, retain) for topic, data in messages], "127.0.0.1", fleet.broker.port)

    fields = {
        "controller": "old",
        "term": 99,
        "seq": 1,
        "agent_epoch": "old",
        "report_seq": 1,
        "slot_s": 1,
        "ttl_s": 1e6,
    }
    yesterday = Plan(
        site="north", service="inspect", local_share=0, peers={"ghost": Peer("127.0.0.1:1", 1, 1)}, **fields
    )
    ghost = Announcement(site="ghost", agent_epoch="old", state="online", services=["inspect"])
    send([(message.topic(), encode(message)) for message in (yesterday, ghost)], retain=True)
    controller, north, south, west = overloaded(fleet)

    forged = {"version": 1, "site": "south", "boot": "x", "seq": 1, "run": "x", "interval_s": 1, "services": []}
    bad = [b"\x81", b"\x91" * 10_000, bytes(600_000), *map(msgspec.msgpack.encode, (forged, {"version": 2}, [1]))]
    with Load(north.port, 40) as load:
        send([(topic, data) for topic in (report_topic("ghost"), plan_topic("north", "inspect")) for data in bad])
        send([(report_topic("ghost"), b"\xc1")] * 3000)
        controller.wait_slots(4)
        controller.wait_for_plans(north, south, west)
    assert_sound(load, controller, (north, south, west))
    assert controller.sites().keys() == {"north", "south", "west"}
    assert 1 <= controller.log.count("dropped a message") <= 6
    assert "the broker had retained it" in north.log and "Traceback" not in north.log + controller.log


def test_a_damaged_store_is_kept_and_steering_goes_on(fleet):
    controller, agent = fleet.controller(), fleet.agent("north")
    controller.wait().wait_for_plans(agent)
    assert (controller.stop(), agent.stop()) == (0, 0)
    for path in (controller.folder / "state/controller.db", agent.folder / "state/agent.json"):
        path.write_bytes(b"not what it should be" * 100)
    agent.start()
    controller.start().wait().wait_for_plans(agent)
    for process, name in ((controller, "controller.db"), (agent, "agent.json")):
        assert f"{name}.damaged-1" in process.log
        assert (process.folder / f"state/{name}.damaged-1").read_bytes().startswith(b"not what")


@pytest.mark.parametrize("limit", ["max_packet_size", "message_size_limit"])  # the first hangs up, the second drops
def test_a_broker_that_refuses_leases_for_their_size_is_named_and_still_carries_plans(fleet, limit):
    fleet.broker.kill()
    with (fleet.broker.folder / "broker.conf").open("a") as config:
        config.write(f"{limit} 1100\n")
    fleet.broker.start()
    controller = fleet.controller(services={"inspect": {"budget": "10/s"}})
    north = fleet.agent("north")
    wait_for(lambda: "the broker does not pass the lease" in controller.log, "the cause", timeout=90)
    controller.wait().wait_for_plans(north)
    said = len(controller.log)
    controller.wait_slots(5)
    assert "cannot reach the broker" not in controller.log[said:]
