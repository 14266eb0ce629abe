import logging
import stat

import pytest

from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import Announcement
from edgesteer_controller.web.access import controller_token
from tests.support.staged import Staged

CHANGES = ["drain", "undrain", "pause", "resume", "budget"]


def concerns(staged):
    return [(concern["level"], concern["text"]) for concern in staged.state()["concerns"]]


def test_every_change_needs_the_token_and_the_token_is_never_logged(staged, caplog):
    caplog.set_level(logging.DEBUG)
    schema = staged.http.get("/openapi.json").json()
    posts = {path: methods["post"] for path, methods in schema["paths"].items() if set(methods) != {"get"}}
    assert set(posts) == {f"/api/{action}" for action in CHANGES}
    for path, operation in posts.items():
        assert operation["security"]
        for offered in (b"", b"Bearer", b"Bearer wrong", "Bearer ö".encode(), f"Basic {staged.token}".encode()):
            assert staged.http.post(path, json={}, headers={"authorization": offered}).status_code == 401
        assert staged.http.post(path, json={}, params={"token": "x"}).status_code == 401
    assert not staged.virtual.loop.state.paused
    assert staged.post("pause").status_code == 200
    assert "operator at 127.0.0.1: steering is paused for inspect" in caplog.text
    assert "refused a change from 127.0.0.1" in caplog.text
    assert staged.token not in caplog.text


def test_the_token_is_made_once_for_its_owner_alone_unless_one_is_given(tmp_path, monkeypatch):
    settings = Staged(tmp_path).settings
    made = controller_token(settings)
    assert controller_token(settings) == made
    assert stat.S_IMODE((tmp_path / "token").stat().st_mode) == 0o600
    monkeypatch.setenv("EDGESTEER_TOKEN", "from-the-environment")
    assert controller_token(settings) == "from-the-environment"
    settings.token_file = tmp_path / "given"
    settings.token_file.write_text("from-a-file\r\n", encoding="utf-16")
    assert controller_token(settings) == "from-a-file"
    for text in ("", "secret words"):
        settings.token_file.write_text(text)
        with pytest.raises(UserError, match="given: this is no token") as refusal:
            controller_token(settings)
        assert "secret words" not in str(refusal.value)


def test_the_schema_describes_the_state_as_it_is_served(staged):
    shapes, state = staged.http.get("/openapi.json").json()["components"]["schemas"], staged.state()
    service = state["services"][0]
    site = service["sites"][0]
    parts = {"State": state, "ServiceView": service, "BudgetView": service["budget"], "SiteView": site}
    for name, part in (parts | {"FlowView": site["flows"][0], "ControllerView": state["controller"]}).items():
        assert set(shapes[name]["properties"]) == set(part)
    assert staged.http.get("/docs").status_code == 404


def test_the_state_names_what_is_wrong_and_passes_over_a_drained_site(staged):
    assert (staged.state()["health"], concerns(staged)) == ("well", [])
    staged.post("drain", site="WEST")
    staged.advance(3).world.sites["west"].kill_agent()
    assert concerns(staged.advance(6)) == [("note", "drained for maintenance: west")]
    assert staged.state()["health"] == "well"
    staged.world.sites["south"].kill_agent()
    assert ("warning", "the agent is silent at south") in concerns(staged.advance(6))
    staged.session.connected = False
    assert [level for level, _ in concerns(staged)] == ["trouble"]
    assert staged.http.get("/ready").status_code == 503


def test_a_site_that_was_lost_before_the_controller_started_is_trouble_until_it_is_drained(staged):
    staged.virtual.deliver(Announcement(site="Köln", agent_epoch="1", state="lost", services=["inspect"]))
    staged.virtual.deliver(Announcement(site="retired", agent_epoch="1", state="left", services=["inspect"]))
    ((level, text),) = concerns(staged.advance(1))
    assert level == "trouble" and text.startswith("no contact with Köln for")
    assert 'edgesteer_site_reporting{service="inspect",site="Köln"} 0.0' in staged.http.get("/metrics").text
    assert staged.post("drain", site="köln").json()["changed"]
    assert concerns(staged.advance(1)) == []


def test_sites_that_cannot_reach_each_other_are_not_well(tmp_path):
    staged = Staged(tmp_path, {"a": 5, "b": 5})
    staged.world.sites["b"].reachable = False
    with staged.advance(8).served():
        assert concerns(staged) == [("warning", "no peer can be reached from a and b")]


def test_a_copied_address_is_trouble_until_one_of_its_sites_is_gone(tmp_path):
    staged = Staged(tmp_path, {"a": 5, "b": 5})
    service = {"listen": "0.0.0.0:1", "peer_listen": "b:2", "upstream": "service:3", "workers": 4}
    staged.world.add_site("copy", 5, services={"inspect": service})
    with staged.advance(8).served():
        assert concerns(staged) == [
            ("trouble", "b and copy advertise the same address, so forwards may reach the wrong site")
        ]
        staged.world.sites["b"].kill_agent()
        assert concerns(staged.advance(6)) == [("warning", "the agent is silent at b")]


def test_a_drain_is_refused_when_requests_would_fail(tmp_path):
    links = [{"from": "c", "to": peer, "allow": False} for peer in "ab"]
    with Staged(tmp_path, {"a": 70, "b": 70, "c": 5}, links=links).advance(10).served() as staged:
        assert "c would have no open link" in staged.post("drain", site="c").json()["detail"]
        assert staged.post("drain", site="a").json()["changed"]
        assert not staged.post("drain", site="a").json()["changed"]
        assert "the other sites can serve" in staged.post("drain", site="b").json()["detail"]
        assert staged.post("drain", site="b", force=True).status_code == 200
        assert "c is the last site" in staged.post("drain", site="c").json()["detail"]
        assert staged.virtual.loop.state.drained == {"a", "b"}


def test_a_drain_counts_only_the_capacity_that_the_site_can_reach(tmp_path):
    links = [{"from": origin, "to": "c", "allow": False} for origin in "ab"]
    with Staged(tmp_path, {"a": 80, "b": 80, "c": 5}, links=links).advance(10).served() as staged:
        assert "the sites that it reaches can serve" in staged.post("drain", site="a").json()["detail"]


def test_an_idle_site_in_a_large_fleet_can_be_drained(tmp_path):
    with Staged(tmp_path, {f"s{number}": 2 for number in range(18)}).advance(8).served() as staged:
        assert staged.post("drain", site="s0").json()["changed"]


def test_a_standby_refuses_changes(staged):
    staged.virtual.frozen = True
    staged.world.add_controller()
    staged.advance(8).virtual.frozen = False
    answer = staged.advance(3).post("pause")
    assert (answer.status_code, staged.virtual.loop.state.paused) == (409, False)
    assert "stands by" in answer.json()["detail"]


def test_shadow_mode_refuses_a_drain_and_a_pause(tmp_path):
    with Staged(tmp_path, shadow=True).advance(6).served() as staged:
        for answer in (staged.post("drain", site="west", force=True), staged.post("pause")):
            assert (answer.status_code, "shadow" in answer.json()["detail"]) == (409, True)
        assert ("warning", "more work than capacity at north") in concerns(staged)
        assert not any("not applied" in text for _, text in concerns(staged))


def test_a_change_that_cannot_be_saved_says_so(staged):
    staged.store.database.close()
    (staged.folder / "controller.db").unlink(missing_ok=True)
    (staged.folder / "controller.db").mkdir()
    change = staged.post("pause").json()
    assert (change["saved"], staged.virtual.loop.state.paused) == (False, True)
    assert "a restart would undo it" in change["warnings"][0]


def test_bad_requests_get_a_reason_and_change_nothing(staged):
    headers = {"authorization": f"Bearer {staged.token}", "content-type": "application/json"}
    for action, body, status in [
        ("drain", b"", 422),
        ("drain", b"{", 422),
        ("drain", b'{"site": NaN}', 422),
        ("drain", b'{"site": "\\ud800"}', 422),
        ("drain", b'{"site": "nowhere"}', 404),
        ("drain", b" " * 20000, 413),
        ("pause", b'{"servise": "inspect"}', 422),
        ("budget", b'{"service": "inspect"}', 422),
        ("budget", b'{"service": "inspect", "budget": "-1/s"}', 422),
        ("budget", b'{"service": "inspect", "budget": "nan/s"}', 422),
        ("budget", b'{"service": "inspect", "budget": "1/s", "period": "0s"}', 422),
    ]:
        answer = staged.http.post(f"/api/{action}", content=body, headers=headers)
        assert (answer.status_code, bool(answer.json()["detail"])) == (status, True), body
    state = staged.virtual.loop.state
    assert (state.drained, state.paused, state.budget_change) == (set(), False, None)
    for query in ("service=inspect&span_s=nan", "service=inspect&span_s=1e99", "span_s=5"):
        assert staged.http.get(f"/api/history?{query}").status_code == 422
