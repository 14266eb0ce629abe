"""Names that resolve late or move, and probes of peers."""

import socket
from collections import Counter

import pytest

from edgesteer_agent.daemon import Agent
from edgesteer_agent.network.probes import Prober
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Link, Peer, Plan
from tests.support.basics import free_port, need, wait_for
from tests.support.fleet import Broker
from tests.support.running import running
from tests.support.traffic import Service, call


@pytest.fixture
def hosts(monkeypatch):
    """Stands in for the name server, for names that end in .test."""
    table, real = {}, socket.getaddrinfo

    def look_up(host, *rest, **options):
        if host.endswith(".test") and host not in table:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return real(table.get(host, host), *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return table


@pytest.mark.parametrize("proxy", ["haproxy", "envoy"])
def test_the_broker_and_a_peer_are_found_when_their_names_appear_and_followed_when_they_move(tmp_path, hosts, proxy):
    need(proxy)
    broker, port, peer_port = Broker(tmp_path / "broker").start(), free_port(), free_port()
    services = [Service("local"), *(Service(ip, host=ip, port=peer_port) for ip in ("127.0.0.2", "127.0.0.3"))]
    inspect = {"listen": f"127.0.0.1:{port}", "upstream": services[0].address, "workers": 4}
    fields = {"site": "a", "broker": f"mqtt://broker.test:{broker.port}", "proxy": proxy, "state_dir": str(tmp_path)}
    agent = Agent(convert(fields | {"services": {"inspect": inspect}}, AgentSettings, "test"))
    try:
        with running(agent):
            wait_for(lambda: call(port).site == "local", "local service")
            wait_for(lambda: "not known" in (agent.session.trouble or ""), "the broker's name to fail")
            hosts["broker.test"] = "127.0.0.1"
            report = wait_for(lambda: agent.session.connected and agent.last_report, "the broker")
            ids = {
                "site": "a",
                "service": "inspect",
                "controller": "c",
                "agent_epoch": report.agent_epoch,
                "report_seq": report.seq,
            }
            peers = {"b": Peer(f"b.test:{peer_port}", 1, 1)}
            agent.session.publish(Plan(**ids, term=1, seq=1, slot_s=1, ttl_s=600, local_share=0, peers=peers))
            wait_for(lambda: agent.last_report.services[0].in_force.state == "plan", "the plan")
            assert call(port).site == "local"
            for ip in ("127.0.0.2", "127.0.0.3"):
                hosts["b.test"] = ip
                wait_for(lambda ip=ip: call(port).site == ip, f"traffic to {ip}")
    finally:
        broker.kill()
        for service in services:
            service.stop()


def agent_of(folder, port, upstream):
    need("haproxy")
    inspect = {"listen": f"127.0.0.1:{port}", "upstream": upstream, "workers": 4}
    fields = {"site": "a", "broker": f"mqtt://127.0.0.1:{free_port()}", "state_dir": str(folder), "proxy": "haproxy"}
    return Agent(convert(fields | {"services": {"inspect": inspect}}, AgentSettings, "test"))


def test_an_agent_that_starts_while_names_do_not_resolve_uses_their_last_addresses(tmp_path, hosts):
    port, service_port = free_port(), free_port()
    service, hosts["service.test"] = Service("local", port=service_port), "127.0.0.1"
    try:
        for _ in range(2):
            with running(agent_of(tmp_path, port, f"service.test:{service_port}")):
                wait_for(lambda: call(port).site == "local", "local service")
                wait_for(lambda: "service.test" in (tmp_path / "agent.json").read_text(), "the address to be saved")
            hosts.clear()
    finally:
        service.stop()


def test_probing_is_bounded_and_reaches_every_peer_in_turn(monkeypatch):
    probed = Counter()
    monkeypatch.setattr("threading.Thread.start", lambda thread: None)
    monkeypatch.setattr("edgesteer_agent.network.probes.probe", lambda to: probed.update([to.port]) or Link(True, 0.01))
    prober = Prober(None)
    prober.watch([Address.of("127.0.0.1", port) for port in range(1, 49)])
    for second in range(12):
        prober.probe_round(second + 1)
        assert probed.total() == 4 * (second + 1)
    assert len(prober.links) == 48
