"""What the real broker allows and refuses, on the config that `edgesteer init` writes."""

import queue
import signal
import ssl

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from edgesteer_common.protocol.messages import Lease, announcement_topic, lease_topic, plan_topic, report_topic
from tests.support.basics import wait_for
from tests.support.secure_fleet import SecureFleet, run_in_process

TOPICS = [
    *(topic(site) for site in ("north", "south") for topic in (announcement_topic, report_topic)),
    *(plan_topic(site, "inspect") for site in ("north", "south")),
    lease_topic("inspect"),
    "other",
]


class Refused(Exception):
    pass


class Member:
    """A client on MQTT 5, where the broker says whether it took a message."""

    def __init__(self, fleet, credential, tls=True, user=None):
        self.events, self.heard = queue.Queue(), []
        self.client = client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTProtocolVersion.MQTTv5)
        client.on_connect = client.on_publish = client.on_disconnect = lambda *given: self.events.put(given[3])
        client.on_subscribe = lambda *given: self.events.put(given[3][0])
        client.on_message = lambda _client, _data, message: self.heard.append(message)
        if tls:
            pair = [f"{credential}.pem", f"{credential}.key"] if credential else []
            client.tls_set(fleet.folder / "authority/ca.pem", *pair)
        if user:
            client.username_pw_set(user)
        try:
            client.connect("127.0.0.1", fleet.broker_port)
        except OSError as error:
            raise Refused from error
        client.loop_start()
        if self.events.get(timeout=30).is_failure or not client.is_connected():
            self.close()
            raise Refused
        client.subscribe("#")
        self.events.get(timeout=30)

    def may_publish(self, topic, payload=b"x"):
        self.client.publish(topic, payload, qos=1)
        return not self.events.get(timeout=30).is_failure

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    fleet = SecureFleet(tmp_path_factory.mktemp("fleet"), ["north", "south"])
    fleet.start_broker()
    yield fleet
    fleet.stop()


@pytest.fixture
def join(fleet):
    members = []

    def join(name, **options):
        path = "controller/controller" if name == "controller" else f"sites/{name}/site"
        members.append(Member(fleet, fleet.folder / path, **options))
        return members[-1]

    yield join
    for member in members:
        member.close()


@pytest.mark.parametrize("claimed_user", [None, "edgesteer.controller", "south"])
def test_a_site_publishes_only_its_own_announcement_and_report(join, claimed_user):
    north = join("north", user=claimed_user)
    assert list(filter(north.may_publish, TOPICS)) == [announcement_topic("north"), report_topic("north")]


def test_a_site_reads_only_its_own_plans_and_the_controller_reads_the_rest(join):
    north, south, controller = join("north"), join("south"), join("controller")
    for member in (north, south, controller):
        sent = list(filter(member.may_publish, TOPICS))
    assert sent == TOPICS[4:7]
    controller.may_publish(plan_topic("north", "last"))
    wait_for(lambda: len(north.heard) >= 2 and len(controller.heard) >= 5, "the last messages")
    assert [message.topic for message in north.heard] == [plan_topic("north", "inspect"), plan_topic("north", "last")]
    assert [message.topic for message in wait_for(lambda: south.heard, "its plan")] == [plan_topic("south", "inspect")]
    assert [message.topic for message in controller.heard] == [*TOPICS[:4], lease_topic("inspect")]


def test_the_largest_lease_gets_through(join):
    controller = join("controller")
    assert controller.may_publish(lease_topic("s" * 48), bytes(Lease.max_bytes))
    assert len(wait_for(lambda: controller.heard, "the lease")[0].payload) == Lease.max_bytes


def test_nobody_gets_in_without_a_client_certificate_of_the_fleet(fleet, tmp_path):
    run_in_process("init", tmp_path, "--controller", "127.0.0.1", "north=127.0.0.1")
    for credential in (None, tmp_path / "sites/north/site", fleet.folder / "controller/broker/broker"):
        with pytest.raises(Refused):
            Member(fleet, credential, user="north")
    with pytest.raises(Refused):
        Member(fleet, None, tls=False, user="north")


def test_a_site_on_the_brokers_host_cannot_pass_for_the_broker(tmp_path):
    fleet = SecureFleet(tmp_path, ["north"])
    conf = tmp_path / "controller/broker/mosquitto.conf"
    fleet.edit(conf, {"broker.pem": "../../sites/north/site.pem", "broker.key": "../../sites/north/site.key"})
    fleet.start_broker()
    try:
        with pytest.raises(Refused) as refusal:
            Member(fleet, tmp_path / "controller/controller")
    finally:
        fleet.stop()
    assert isinstance(refusal.value.__cause__, ssl.SSLCertVerificationError)


def test_a_later_site_needs_no_change_to_the_broker_and_can_be_shut_out(fleet, join):
    run_in_process("init", fleet.folder, "west=west.example")
    run_in_process("init", fleet.folder, "--renew", "west")
    west = join("west")
    assert west.may_publish(report_topic("west"))
    acl = fleet.folder / "controller/broker/mosquitto.acl"
    fleet.edit(acl, {"# user west\n# topic deny #": "user west\ntopic deny #"})
    fleet.broker.send_signal(signal.SIGHUP)
    wait_for(lambda: not west.may_publish(report_topic("west")), "the broker to refuse the site")
