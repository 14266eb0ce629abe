"""The stack on a real Docker engine. North gets 1.4 times what it can serve. The tests share one stack, in order."""

from contextlib import closing

import pytest

from edgesteer_agent.capacity.container import NoSample
from edgesteer_agent.capacity.engine import Engine
from tests.support.basics import wait_for
from tests.support.images import run

pytestmark = [pytest.mark.compose, pytest.mark.timeout(1800)]


def share_away(stack, to=None):
    flows = stack.site("north")["flows"]
    return sum(flow["realised_share"] for flow in flows if to in (None, flow["to"]))


def mean_share_away(stack, slots=6):
    shares = {}
    wait_for(
        lambda: shares.update({stack.service()["seq"]: share_away(stack)}) or len(shares) > slots, "slots", 60, 0.3
    )
    return sum(shares.values()) / len(shares)


def slots_until(stack, condition):
    first = stack.service()["seq"]
    wait_for(condition, "the change", timeout=60, every=0.2)
    return stack.service()["seq"] - first


def test_steering_lowers_latency(stack):
    unsteered = stack.measure()["Aggregated"]
    stack.steer()
    steered = stack.measure()["Aggregated"]
    print(f"mean ms: {unsteered['avg_response_time']:.0f} unsteered, {steered['avg_response_time']:.0f} steered")
    assert steered["avg_response_time"] < unsteered["avg_response_time"] / 2
    assert steered["num_failures"] == 0


def test_capacity_is_learned_from_each_containers_limit_and_cpu_use(stack):
    stack.steer()
    for name in ("north", "south"):
        cpus = stack.containers()[f"{name}-inspect"].attrs["HostConfig"]["NanoCpus"] / 1e9
        assert 0.4 < stack.site(name)["capacity_rps"] / (cpus / 0.010) < 1.1


def test_a_new_cpu_limit_changes_the_plan_within_5_slots_and_moves_traffic(stack):
    stack.steer()
    container, before, away = stack.containers()["north-inspect"], stack.site("north"), mean_share_away(stack)
    run("docker", "update", "--cpus", "1", container.id)
    try:
        assert slots_until(stack, lambda: stack.site("north")["capacity_rps"] > 3 * before["capacity_rps"]) <= 5
        after = stack.site("north")
        planned = [sum(flow["planned_share"] for flow in site["flows"]) for site in (before, after)]
        assert planned[1] < planned[0]
        wait_for(lambda: mean_share_away(stack) < away / 2, "north to keep its requests", timeout=60)
    finally:
        run("docker", "update", "--cpus", container.attrs["HostConfig"]["NanoCpus"] / 1e9, container.id)


def test_a_paused_container_has_no_capacity_though_its_port_is_open(stack):
    stack.steer()
    container = stack.containers()["west-inspect"]
    container.pause()
    try:
        assert slots_until(stack, lambda: stack.site("west")["capacity_rps"] == 0) <= 5
    finally:
        container.unpause()


def test_a_factory_that_is_cut_off_is_routed_around_and_rejoins(stack):
    stack.steer()
    wait_for(lambda: share_away(stack, "south") > 0, "south to get some of north's requests", timeout=60, every=0.3)
    wan, south = stack.client.networks.get(f"{stack.name}_wan"), stack.containers()["south"]
    wan.disconnect(south)
    try:
        wait_for(lambda: stack.site("south")["status"] == "lost", "south to be lost", timeout=60, every=0.5)

        def all_served():
            rows = stack.measure()
            return rows["Aggregated"]["num_failures"] == 0 and rows["south"]["num_requests"]

        wait_for(all_served, "every request to be served, south's own too", timeout=30)
        assert share_away(stack, "south") == 0 < mean_share_away(stack, slots=3)
    finally:
        wan.connect(south, aliases=["south"])
    stack.steer()
    wait_for(lambda: share_away(stack, "south") > 0, "south to get requests again", timeout=60, every=0.3)


@pytest.mark.parametrize("solver", ["hh", "il", ""])
def test_the_solver_comes_from_the_environment_and_the_image_has_it_compiled(stack, solver):
    stack.compose("up", "--detach", "controller", SOLVER=solver)
    wait_for(lambda: stack.site("north").get("plan_applied"), "north to follow a plan", timeout=240, every=0.5)
    assert stack.state()["controller"]["solver"] == (solver or "exact")
    wait_for(lambda: share_away(stack) > 0, "north to forward", timeout=60, every=0.3)
    log = stack.containers()["controller"].logs().decode()
    assert f"loading the {solver or 'exact'} solver" in log
    assert "Compiling" not in log


def test_containers_are_healthy_confined_and_published_on_loopback_only(stack):
    stack.steer()

    def states():
        return {container.attrs["State"]["Health"]["Status"] for container in stack.containers().values()}

    wait_for(lambda: states() == {"healthy"}, "health", timeout=90, every=1)
    for name, container in stack.containers().items():
        users = dict(container.top(ps_args="-o pid,uid")["Processes"])
        assert users[str(container.attrs["State"]["Pid"])] == "10001", name
        assert {binding["HostIp"] for bindings in container.ports.values() for binding in bindings or ()} <= {
            "127.0.0.1"
        }
        assert container.attrs["RestartCount"] == 0, name


def test_the_agents_image_has_no_extra_and_none_has_torch(stack):
    stack.steer()

    def packages(service):
        return set(stack.containers()[service].exec_run("sh -c 'ls /opt/edgesteer/lib/*/*/'").output.decode().split())

    assert packages("north") & {"edgesteer_agent", "edgesteer_controller", "numpy", "locust"} == {"edgesteer_agent"}
    assert stack.containers()["north"].exec_run("edgesteer --help").exit_code == 0
    assert packages("controller") & {"numba", "torch"} == {"numba"}


def test_an_agent_may_only_read_about_the_services(stack):
    script = """
import docker, sys
client = docker.APIClient("unix:///run/docker-view/docker.sock")
for call in (client.inspect_container, client.top, client.start):
    for container in sys.argv[1:]:
        try:
            print(call(container) and 200)
        except docker.errors.APIError as error:
            print(error.status_code)
"""
    containers = stack.containers()
    said = containers["north"].exec_run(
        ["python3", "-c", script, containers["north-inspect"].name, containers["broker"].name]
    )
    assert said.output.split() == [b"200"] + [b"403"] * 5


def test_everything_stops_before_docker_loses_patience(stack):
    stack.compose("stop")
    assert {name for name, each in stack.containers().items() if each.attrs["State"]["ExitCode"] == 137} == set()


@pytest.mark.parametrize(
    ("limit", "cpus"),
    [({"cpu_quota": 15_000, "cpu_period": 50_000}, 0.3), ({"cpuset_cpus": "0"}, 1), ({}, None)],
)
def test_every_kind_of_limit_is_read_and_a_stopped_container_has_none(stack, limit, cpus):
    name, image = f"{stack.name}-limited", stack.containers()["north-inspect"].image
    with closing(Engine(name, None)) as engine:
        with pytest.raises(NoSample, match="has no container"):
            engine.sample()
        container = stack.client.containers.run(
            image, ["x", "1", "127.0.0.1"], name=name, detach=True, network_mode="none", **limit
        )
        try:
            sample = engine.sample()
            assert sample.cpus == pytest.approx(cpus or stack.client.info()["NCPU"])
            assert sample.used_s > 0
            container.kill()
            container.wait()
            assert engine.sample().cpus == 0
        finally:
            container.remove(force=True)
        assert engine.sample().cpus == 0
