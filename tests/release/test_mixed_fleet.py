"""The release and today's code side by side, on real processes, as during an upgrade or a rollback."""

import json
from collections import Counter

import pytest

from tests.release import outputs
from tests.release.released import released_command, released_folder, released_output
from tests.release.surface import missing
from tests.support.basics import EDGESTEER, wait_for
from tests.support.traffic import Load, sites_of

OTHER = {"released": "today", "today": "released"}
PATIENT = {"max_wait": "60s"}  # so that a stall of this machine is no overload


def command_of(release):
    return released_command() if release == "released" else EDGESTEER


def site(fleet, name, release, proxy="haproxy", workers=16):
    return fleet.agent(name, proxy, workers, service_s=0.08, service=PATIENT, command=command_of(release))


def restart_as(process, release):
    process.command = [*command_of(release), *process.command[-3:]]
    return process.start()


def operate(controller, *arguments):
    return json.loads(outputs.printed(*arguments, "--config", controller.config, "--json"))


def wait_for_forwards(load, to, count=10):
    since = len(load.answers)
    wait_for(lambda: sum(each.site == to.name for each in load.answers[since:]) >= count, "forwards", timeout=60)


def assert_charged_once(controller, forwards):
    wait_for(lambda: controller.service()["budget"]["total_forwards"] >= forwards, "the forwards to be charged")
    controller.wait_slots(3)
    assert controller.service()["budget"]["total_forwards"] == forwards > 0


def assert_understood(*processes):
    for process in processes:
        assert "dropped a message" not in process.log and "Traceback" not in process.log
        assert list(process.folder.glob("state/*.damaged*")) == []


def test_the_released_command_runs_the_released_code():
    code = (
        "import importlib.metadata as m, edgesteer_agent, edgesteer_common, edgesteer_controller as c;"
        "print(edgesteer_agent.__file__, edgesteer_common.__file__, c.__file__, sep='\\n');"
        "print(*(e.dist.locate_file('') for e in m.entry_points(group='edgesteer.commands', name='agent')), sep='\\n')"
    )
    places = released_output("-c", code).splitlines()
    assert [place.startswith(str(released_folder())) for place in places] == [True] * 4


@pytest.mark.parametrize(("controlling", "proxy"), [("released", "haproxy"), ("today", "envoy")])
def test_agents_of_both_releases_follow_one_controller_and_forward_to_each_other(fleet, controlling, proxy):
    controller = fleet.controller(command=command_of(controlling))
    agents = [site(fleet, release, release, proxy, workers=2) for release in OTHER]
    controller.wait().wait_for_plans(*agents)
    forwards = 0
    for busy, idle in (agents, agents[::-1]):
        with Load(busy.port, 35) as load:  # it serves 25 a second
            wait_for_forwards(load, idle, 30)
        assert load.failures() == []
        forwards += Counter(answer.site for answer in load.answers)[idle.name]
    assert_charged_once(controller, forwards)
    assert_understood(controller, *agents)


@pytest.mark.parametrize("leading", OTHER)
def test_a_standby_of_the_other_release_reads_the_lease_and_carries_on(fleet, leading):
    settings = {"services": {"inspect": {"budget": "9000/h"}}}
    leader = fleet.controller(command=command_of(leading), **settings)
    north, south = site(fleet, "north", leading), site(fleet, "south", OTHER[leading])
    leader.wait().wait_for_plans(north, south)
    standby = fleet.controller(command=command_of(OTHER[leading]), **settings)
    operate(leader, "budget", "inspect", "8000/h")
    operate(leader, "drain", "north", "--force", "--no-wait")
    served = Counter()
    wait_for(lambda: served.update(sites_of(north.port, 2)) or served["south"] >= 10, "the drain", every=0.2)
    forwards = served["south"]

    standby.wait()
    wait_for(lambda: standby.service().get("budget", {}).get("total_forwards") == forwards, "the lease to be read")
    term = leader.service()["term"]
    leader.kill()
    wait_for(lambda: standby.service()["leading"], "the standby to lead")
    standby.wait_for_plans(north)
    budget = {"set_by_operator": True, "per_s": pytest.approx(8000 / 3600), "spent": forwards}
    assert missing(budget, standby.service()["budget"]) == []
    assert standby.service()["term"] > term and standby.sites()["north"]["drained"]
    assert sites_of(north.port, 5) == {"south": 5}
    assert_charged_once(standby, forwards + 5)
    assert_understood(leader, standby, north, south)


@pytest.mark.parametrize("proxy", ["haproxy", "envoy"])
def test_todays_agent_takes_over_a_released_agents_state_and_running_proxy(fleet, proxy):
    """It may adopt the proxy or replace it. Either way it knows its peers, and no forward is lost to the books."""
    controller = fleet.controller()
    north, south = site(fleet, "north", "released", proxy, workers=2), site(fleet, "south", "today")
    controller.wait().wait_for_plans(north, south)
    with Load(north.port, 35) as before:
        wait_for_forwards(before, south)
    forwards = Counter(answer.site for answer in before.answers)["south"]
    assert_charged_once(controller, forwards)
    controller.kill()
    north.kill()
    assert north.proxy_runs()

    said = len(north.log)
    restart_as(north, "today")
    wait_for(lambda: "connected to the broker" in north.log[said:], "today's agent", timeout=60)
    with Load(north.port, 35) as after:
        wait_for_forwards(after, south)  # with no controller, so by the stored plan
        controller.start().wait().wait_for_plans(north, south)
    assert after.failures() == []
    assert_charged_once(controller, forwards + Counter(answer.site for answer in after.answers)["south"])
    assert north.stop() == 0
    assert sites_of(north.port, 1) == {0: 1}  # no proxy is left behind
    assert_understood(controller, north)


def test_todays_controller_opens_a_released_controllers_state_whole(fleet):
    controller = fleet.controller(command=released_command(), services={"inspect": {"budget": "9000/h"}})
    north, south, west = site(fleet, "north", "today", workers=2), *(site(fleet, n, "today") for n in ("south", "west"))
    controller.wait().wait_for_plans(north, south, west)
    operate(controller, "drain", "west", "--force", "--no-wait")
    operate(controller, "budget", "inspect", "80000/h")
    with Load(north.port, 35) as load:
        wait_for_forwards(load, south, 30)
    operate(controller, "pause")
    assert_charged_once(controller, sum(answer.site != "north" for answer in load.answers))
    budget, token = controller.service()["budget"], (controller.folder / "state/token").read_text()
    points = json.loads(controller.get("/api/history?service=inspect"))["points"][:-1]  # the last is still open
    demand = json.loads(controller.get("/api/demand?service=inspect"))
    assert controller.stop() == 0

    restart_as(controller, "today").wait().wait_for_plans(north, south, west)
    kept = {key: budget[key] for key in ("per_s", "period_s", "spent", "total_spend", "set_by_operator")}
    assert missing({"mode": "pause", "budget": kept}, controller.service()) == []
    assert [name for name, each in controller.sites().items() if each["drained"]] == ["west"]
    assert max(point["arrival_rps"] for point in points) > 20
    assert missing(points, json.loads(controller.get("/api/history?service=inspect"))["points"][: len(points)]) == []
    rows = demand["requests"][:-1]
    assert json.loads(controller.get("/api/demand?service=inspect"))["requests"][: len(rows)] == rows
    assert (controller.folder / "state/token").read_text() == token
    assert_understood(controller)


def test_a_fleet_folder_of_the_release_is_grown_and_renewed_under_its_own_authority(tmp_path):
    folder = tmp_path / "fleet"
    released_output("-m", "edgesteer_common", "init", folder, "--controller", "hub.example", "north=north.example")
    before = {name: (folder / name).read_text() for name in ("authority/ca.pem", "sites/north/site.pem")}
    outputs.printed("init", folder, "south=south.example")
    outputs.printed("init", folder, "--renew", "north")
    assert (folder / "sites/south/ca.pem").read_text() == before["authority/ca.pem"]
    assert (folder / "sites/north/ca.pem").read_text() == before["authority/ca.pem"]
    assert (folder / "sites/north/site.pem").read_text() != before["sites/north/site.pem"]
