"""Real agents and proxies on the folders that `edgesteer init` writes. The test plays the controller."""

import http.client
import itertools
import subprocess
from contextlib import ExitStack, closing

import pytest

from edgesteer_agent.proxies.registry import make_driver
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.broker import TlsSettings
from edgesteer_common.config.settings import load_settings
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Peer, Plan, Report, report_topic
from edgesteer_common.protocol.mqtt import Session
from edgesteer_controller.live.settings import ControllerSettings
from tests.support.basics import EDGESTEER, need, wait_for
from tests.support.secure_fleet import SecureFleet, run_in_process
from tests.support.traffic import Service, call, sites_of


class Scene:
    """`north` has an agent, and allows three peers. `south` and `west` are bare proxies of the same fleet, `stranger`
    one of another fleet, and `plain` a server with no TLS."""

    def __init__(self, folder, proxy, stack):
        self.fleet = fleet = SecureFleet(folder / "ours", ["north", "south", "west"])
        self.other = SecureFleet(folder / "theirs", ["stranger"])
        self.plain = Service("plain")
        for each in (fleet, self.other, self.plain):
            stack.callback(each.stop)
        self.ports = fleet.peer_ports | self.other.peer_ports | {"plain": self.plain.port}
        allowed = f'[peers]\nsouth = "127.0.0.1:{self.ports["south"]}"\nstranger = "127.0.0.1"\nplain = "127.0.0.1"'
        fleet.edit(fleet.config("north"), {"haproxy": proxy, "# [peers]": allowed})
        fleet.edit(fleet.config("south"), {"haproxy": "envoy" if proxy == "haproxy" else "haproxy"})
        fleet.start_broker()
        self.log = folder / "agent.log"
        agent = subprocess.Popen([*EDGESTEER, "agent", "--config", fleet.config("north")], stderr=self.log.open("w"))
        stack.callback(lambda: (agent.terminate(), agent.wait()))
        for owner, name in ((fleet, "south"), (fleet, "west"), (self.other, "stranger")):
            stack.callback(self._start_proxy(owner, name).actuator.stop)
        self.session = Session(load_settings(fleet.config(), ControllerSettings), [report_topic()])
        self.session.start()
        stack.callback(self.session.close)
        self._seqs = itertools.count(1)
        self.follow({}, "the agent to follow plans")

    @staticmethod
    def _start_proxy(fleet, name):
        settings = load_settings(fleet.config(name), AgentSettings)
        settings.state_dir.mkdir()
        driver = make_driver(settings)
        upstream = Address(fleet.services[name].address)
        driver.actuator.start({"inspect": Routing((upstream,), limit=100)})
        return driver

    def follow(self, peers, what, until=lambda report: True):
        """Plan to send everything to `peers`, given as {name: who is at its address}, until a report shows `until`."""
        first = next(self._seqs)
        shares = {
            name: Peer(f"127.0.0.1:{self.ports[at]}", 1 / len(peers), 1 / len(peers)) for name, at in peers.items()
        }

        def answer():
            for report in self.session.inbox.take(0.1):
                assert isinstance(report, Report)
                ids = {"site": "north", "service": "inspect", "controller": "test", "agent_epoch": report.agent_epoch}
                order = {"term": 1, "seq": next(self._seqs), "report_seq": report.seq, "slot_s": 0.2, "ttl_s": 600}
                self.session.publish(Plan(**ids, **order, local_share=0 if peers else 1, peers=shares))
                if (part := report.services[0]).in_force.seq > first and until(part):
                    return part
            return None

        return wait_for(answer, what, timeout=60, every=0)


@pytest.fixture(scope="module", params=["haproxy", "envoy"])
def scene(request, tmp_path_factory):
    need("haproxy")
    need("envoy")
    with ExitStack() as stack:
        yield Scene(tmp_path_factory.mktemp("peers"), request.param, stack)


def is_up(part, peer):
    return peer in part.links and part.links[peer].up


def test_sites_of_one_fleet_exchange_requests_and_check_says_so(scene):
    scene.follow({"south": "south"}, "a round trip", lambda part: is_up(part, "south") and part.links["south"].rtt_s)
    wait_for(lambda: sites_of(scene.fleet.ports["north"], 20) == {"south": 20}, "every request to go south")
    assert f"ok    peer south: it answers at 127.0.0.1:{scene.ports['south']}" in check_north(scene)


def check_north(scene):
    return run_in_process("check", scene.fleet.config("north")).stdout


def test_a_peer_port_refuses_anyone_without_the_fleets_certificate(scene):
    def status(credential):
        pair = {"cert": credential.with_suffix(".pem"), "key": credential.with_suffix(".key")} if credential else {}
        context = TlsSettings(ca=scene.fleet.folder / "authority/ca.pem", **pair).client_context()
        context.check_hostname = False
        with closing(http.client.HTTPSConnection("127.0.0.1", scene.ports["north"], context=context)) as connection:
            return call(connection).status

    wait_for(lambda: status(scene.fleet.folder / "sites/south/site") == 200, "a site of the fleet to be served")
    served = scene.fleet.services["north"].seen.total()
    assert status(None) == status(scene.other.folder / "sites/stranger/site") == call(scene.ports["north"]).status == 0
    assert scene.fleet.services["north"].seen.total() == served


def test_no_request_goes_to_a_server_outside_the_fleet_even_if_it_is_allowed(scene):
    peers = {"stranger": "stranger", "plain": "plain"}
    scene.follow(peers, "both to be down", lambda part: len(part.links) == 2 and not any(is_up(part, p) for p in peers))
    assert sites_of(scene.fleet.ports["north"], 20) == {"north": 20}
    assert not scene.plain.seen
    assert not scene.other.services["stranger"].seen


def test_no_plan_sends_to_a_peer_that_is_not_listed_even_when_the_service_dies(scene):
    part = scene.follow({"west": "west", "south": "west"}, "the refusal", lambda part: part.in_force.error)
    assert "[peers] does not allow west" in part.in_force.error
    assert sites_of(scene.fleet.ports["north"], 20) == {"north": 20}
    scene.fleet.services["north"].stop()
    try:
        scene.follow({"west": "west", "south": "west"}, "the service to be down", lambda part: part.health == "down")
        assert sites_of(scene.fleet.ports["north"], 2) == {503: 2}
    finally:
        scene.fleet.services["north"].start()
        scene.follow({}, "the service to be back", lambda part: part.health == "up")
    assert not scene.fleet.services["west"].seen


def test_the_key_reaches_no_log_and_its_copy_is_private(scene):
    site = scene.fleet.config("north").parent
    secret = (site / "site.key").read_text().splitlines()[1]
    files = [scene.log, *(path for path in (site / "state").iterdir() if path.is_file())]
    (copy,) = [path for path in files if secret in path.read_text()]
    assert (copy.name, copy.stat().st_mode & 0o77, copy.parent.stat().st_mode & 0o77) == ("site.pem", 0, 0)
