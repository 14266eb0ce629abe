"""The loop on real processes: broker, controller, agents and proxies."""

import json
import socket
import subprocess
import sys

import pytest
import tomli_w

from tests.support.basics import edgesteer, free_port, wait_for
from tests.support.fleet import Fleet
from tests.support.traffic import Load, call, sites_of


@pytest.mark.parametrize(("proxy", "broker"), [("haproxy", "mosquitto"), ("envoy", "nats-server")])
def test_a_site_at_twice_its_capacity_is_relieved_while_sites_join_and_leave(tmp_path, proxy, broker):
    with Fleet(tmp_path, broker) as fleet:
        controller = fleet.controller(record=True)
        hot = fleet.agent("Köln", proxy, workers=2, service_s=0.08)
        idle = fleet.agent("Plant 2", proxy, workers=16, service_s=0.08)
        controller.wait().wait_for_plans(hot, idle)
        with Load(hot.port, 50) as load:
            controller.wait_slots(5)
            relieved_at = len(load.answers)
            depot, late = fleet.agent("depot", proxy, workers=0), fleet.agent("late", proxy, workers=16, service_s=0.08)
            controller.wait_for_plans(hot, idle, depot, late)
            assert set(sites_of(depot.port, 10)) <= {"Köln", "Plant 2", "late"}
            wait_for(lambda: any(answer.site == "late" for answer in load.answers), "the new site to be used")
            assert idle.stop() == 0
            controller.wait_slots(3)
        assert load.failures() == []
        assert sum(answer.site == "Köln" for answer in load.answers[relieved_at:]) < 0.6 * len(
            load.answers[relieved_at:]
        )
        sites = controller.sites()
        assert sites["Köln"]["capacity_rps"] == pytest.approx(25, rel=0.4)
        assert (sites["Plant 2"]["status"], idle.proxy_runs()) == ("left", False)
        assert "Köln forwards" in controller.log
        recorded = (controller.folder / "state/slots.jsonl").read_text().splitlines()[-1]
        assert edgesteer("solve", "-", input=json.dumps(json.loads(recorded)["problem"])).returncode == 0


def test_services_are_steered_apart_and_can_be_divided_among_controllers(fleet):
    agents = [fleet.agent(name) for name in ("north", "south")]
    label_ports = [free_port() for _ in agents]
    for agent, port in zip(agents, label_ports, strict=True):
        agent.kill()
        label = {"listen": f"127.0.0.1:{port}"}
        if agent.name == "south":
            label |= {"peer_listen": f"127.0.0.1:{free_port()}", "upstream": agent.service.address, "workers": 4}
        with (agent.folder / "agent.toml").open("a") as file:
            file.write(tomli_w.dumps({"services": {"label": label}}))
        agent.start()
    inspecting, labelling = fleet.controller(only=["inspect"]), fleet.controller(only=["Label"])
    inspecting.wait().wait_for_plans(*agents)
    wait_for(lambda: call(label_ports[0]).site == "south", "the second service to be forwarded", timeout=120)
    assert sites_of(agents[0].port, 10) == {"north": 10}
    wait_for(lambda: labelling.service()["budget"]["total_spend"] == 1, "the forward to be charged")
    assert (labelling.service()["name"], inspecting.service()["budget"]["total_spend"]) == ("label", 0)


def test_with_no_broker_an_agent_serves_locally_and_says_so_once(fleet):
    fleet.broker.kill()
    agent = fleet.agent("north").wait()
    assert sites_of(agent.port, 5) == {"north": 5}
    wait_for(lambda: "cannot reach the broker" in agent.log, "the message")
    fleet.broker.start()
    wait_for(lambda: "connected to the broker" in agent.log, "the connection")
    (line,) = [line for line in agent.log.splitlines() if "WARNING" in line]
    assert fleet.broker.url in line and "Check that it is running" in line


def test_each_mistake_gets_one_message_with_the_cause_and_the_fix(tmp_path, fleet):
    def refusal(command, text, **options):
        (tmp_path / "site.toml").write_text(f'broker = "{fleet.broker.url}"\n{text}')
        result = edgesteer(command, "--config", tmp_path / "site.toml", **options)
        assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (1, "", 1), result.stderr
        assert "site.toml" in result.stderr
        return result.stderr

    port = free_port()
    agent = f'site = "north"\nstate_dir = "s"\n[services.inspect]\nlisten = "127.0.0.1:{port}"\n'
    assert 'did you mean "workers"?' in refusal("agent", agent + "wrokers = 4")
    assert "apt install haproxy" in refusal("agent", agent, env={"PATH": str(tmp_path)})
    with socket.create_server(("127.0.0.1", port)):
        assert "the port is in use" in refusal("agent", agent)
        assert "the port is in use" in refusal("controller", f'state_dir = "c"\nhttp = "127.0.0.1:{port}"')
    running = fleet.agent("north").wait()
    assert "another agent is using it" in refusal("agent", agent.replace('"s"', f'"{running.folder}/state"'))


def test_the_agent_loads_no_numpy():
    code = "import sys, edgesteer_agent.daemon, edgesteer_common.cli.entry; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
