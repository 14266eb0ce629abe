"""The commands, against a real server in front of a fleet in memory."""

import json
import time
from dataclasses import replace

import pytest
from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from edgesteer_controller.client.waiting import obstacles
from edgesteer_controller.live.history.archive import Archive
from edgesteer_controller.live.history.sample import Sample, SiteStep, StepFigures
from edgesteer_controller.research.simulation.scenario_file import load_scenario
from edgesteer_controller.web.health import state_of
from tests.support.basics import free_port
from tests.support.staged import Staged
from tests.support.traffic import Service

BUDGET = {"inspect": {"budget": "60/s"}}


@pytest.fixture(autouse=True)
def no_token_in_the_environment(monkeypatch):
    monkeypatch.delenv("EDGESTEER_TOKEN", raising=False)


@pytest.fixture
def staged(tmp_path):
    with Staged(tmp_path, shown_as={"east": "[red]east:smile:"}, services=BUDGET).record(8).served() as controller:
        yield controller


def refusal(result):
    assert (result.exit_code, result.stdout) == (1, "")
    return result.stderr


def test_status_gives_the_verdict_the_gain_the_cost_and_each_site(staged):
    text = staged.command("status").stdout
    for part in ("The fleet", "measured (p50", "a budget of 3,600 in 1 min (60/s)", "[red]east:smile:"):
        assert part in text
    assert json.loads(staged.command("status", "--json").stdout)["services"] == staged.state()["services"]


def test_a_budget_is_changed_shown_lifted_and_reset(staged):
    def after(*arguments):
        assert staged.command("budget", *arguments).exit_code == 0
        budget = json.loads(staged.advance(1).command("budget", "--json").stdout)["inspect"]
        return budget["per_s"], budget["period_s"], budget["set_by_operator"]

    assert after("Inspect", "7200/h") == (2, 3600, True)
    assert after("inspect", "--period", "5min") == (2, 300, True)
    assert "600 in 5 min (2/s), set by an operator" in staged.command("budget", "inspect").stdout
    assert after("inspect", "1,5/s", "--period", "30s") == (1.5, 30, True)
    assert after("inspect", "0/s")[0] == 0
    assert after("inspect", "none")[0] is None
    assert after("--reset") == (60, 60, False)


def test_mistakes_get_one_message_with_the_fix(staged, tmp_path):
    for arguments, message in [
        (["drain", "nroth"], "there is no site 'nroth': did you mean \"north\"?"),
        (["drain", "north", "--timeout", "soon"], "--timeout 'soon': write a number and a unit"),
        (["pause", "inspekt"], 'did you mean "inspect"?'),
        (["pause", ""], "service: "),
        (["budget", "inspect", "25"], "budget '25': write an amount of 0 or more and a span"),
        (["budget", "inspect", "25/s", "--period", "1ms"], "period '1ms': use one slot"),
        (["budget", "inspect", "25/s", "--reset"], "Give no RATE"),
        (["budget", "25/s"], "there is no service '25/s'"),
        (["export", tmp_path / "demand.csv"], "End its name in .toml"),
        (["export", tmp_path / "missing/demand.toml"], "cannot write the file"),
    ]:
        assert message in refusal(staged.command(*arguments))


def test_a_wrong_address_or_token_is_explained(staged):
    def run(*arguments, token=None):
        return refusal(CliRunner().invoke(main, arguments, env={"EDGESTEER_TOKEN": token}, catch_exceptions=False))

    assert "no answer from a controller" in run("status", "--url", f"127.0.0.1:{free_port()}")
    assert "write the controller's address" in run("status", "--url", "ftp://127.0.0.1:1")
    assert "secret" not in run("status", "--url", staged.url.replace("//", "//me:secret@"))
    assert "a change needs the controller's token" in run("pause", "--url", staged.url)
    assert "refused the token" in run("pause", "--url", staged.url, token="wrong")
    other = Service("other")
    assert "does not answer as a controller" in run("status", "--url", other.address)
    other.stop()


def test_a_drain_is_not_done_until_its_plan_is_applied_and_nothing_is_served(staged):
    seq = json.loads(staged.command("drain", "west", "--no-wait", "--json").stdout)["seq"]
    assert "has not reached the site" in refusal(staged.command("drain", "west", "--timeout", "0"))
    state = state_of(staged.advance(5), None)
    assert list(obstacles(state, "west", seq)) == []
    view = state.services[0]
    for change, obstacle in [
        ({"in_flight": 2}, "inspect has 2 in flight"),
        ({"served_rps": 1.0}, "inspect still gets requests"),
        ({"served_rps": 1.0, "sticky": True}, "inspect still has sessions there, which stopping it would cut"),
        ({"plan_seq": seq["inspect"]}, "the plan for inspect has not reached the site"),
        ({"status": "lost"}, "the site's agent is not heard"),
    ]:
        services = [replace(view, sites=[replace(view.sites[-1], **change)])]
        assert list(obstacles(replace(state, services=services), "west", seq)) == [obstacle]


def test_a_drained_site_that_may_hold_sessions_stays_a_peer_with_no_share_and_the_drain_says_what_it_cuts(tmp_path):
    staged = Staged(tmp_path, {"north": 150, "south": 5, "west": 5})
    service = {
        "listen": "0.0.0.0:1",
        "peer_listen": "east:2",
        "upstream": "service:3",
        "workers": 4,
        "sticky": "client",
    }
    staged.world.add_site("east", 5, services={"inspect": service})
    with staged.advance(8).served():
        assert "sessions" not in staged.command("drain", "west", "--no-wait").output
        assert "sessions of inspect go on at east" in staged.command("drain", "east", "--no-wait").output
    staged.advance(5)
    routing = staged.world.sites["north"].routing
    assert (set(routing.peers), set(routing.weights)) == ({"south", "east"}, {"south"})


def test_an_export_holds_the_recorded_demand_and_simulate_replays_it(tmp_path):
    links = [{"from": "north", "to": "east", "allow": False}]
    services = {"inspect": {"budget": "150/s", "forward_cost": 2}}
    staged, path = Staged(tmp_path, services=services, links=links).advance(5), tmp_path / "Köln week.toml"
    before = len(staged.world.requests)
    with staged.record(30).served():
        written = json.loads(staged.command("export", path, "--json").stdout)
        assert "is there already" in refusal(staged.command("export", path))
    assert (written["sites"], written["slots"], written["slot_s"]) == (4, 30, 1)
    scenario = load_scenario(path)
    assert (scenario.sites, scenario.budget, scenario.period_slots) == (("east", "north", "south", "west"), 150, 60)
    assert scenario.period == "rolling"
    assert scenario.requests.sum() == pytest.approx(len(staged.world.requests) - before, rel=0.03)
    assert scenario.capacity_hz.mean() == pytest.approx(100, rel=0.1)
    fleet = scenario.fleet
    assert (fleet.bandwidth_bps[1, 0], fleet.link_cost[1, 2], fleet.rtt_s[1, 2]) == (0, 2, 0.02)
    replay = json.loads(CliRunner().invoke(main, ["simulate", str(path), "--json"], catch_exceptions=False).stdout)
    assert (replay["slots"], 60 < replay["mean_cost"] <= 150) == (30, True)
    assert replay["mean_delay_s"] == pytest.approx(staged.views[0].latency_s, rel=0.4)


@pytest.mark.parametrize("names", [["=1+1", '"a",b', "<b>Köln</b> 🏭"], ["1", "2", "3"], ["Total", "time", "notes"]])
def test_an_export_replays_whatever_the_names_and_the_outages(tmp_path, names):
    staged, archive = Staged(tmp_path).advance(3), Archive(tmp_path)
    now = int(time.time()) // 60 * 60
    for minute in range(120):
        loads = {name: SiteStep(0.01, 0.0 if minute < 10 else 1.125, 2) for name in names}
        archive.add("inspect", Sample(1, StepFigures(0.03, 0.0, 0.0), loads), now - 60 * (120 - minute))
    archive.close()
    with staged.served():
        assert "18 requests came when no site could serve them" in staged.command("export", tmp_path / "x.toml").stderr
    scenario = load_scenario(tmp_path / "x.toml")
    assert all(site.endswith(name) for site, name in zip(scenario.sites, names, strict=True))
    assert (scenario.fleet.slot_s, scenario.requests.sum(axis=0).tolist()) == (60, [66] * 3)
    assert scenario.capacity_hz.max() == 1.125
