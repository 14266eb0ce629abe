"""The commands and the metrics, with a real broker, agents, proxies, controller and Prometheus."""

import json
import re
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest
import yaml

from tests.support.basics import EDGESTEER, edgesteer, free_port, need, wait_for
from tests.support.fleet import Fleet, Process, listens
from tests.support.manual import ROOT, examples, replaced
from tests.support.traffic import Load, call

NAME = "<b>Köln</b>"
BUSY_RPS = 35  # half of its capacity: forwarding pays well, and it can still do without


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        metrics = f"127.0.0.1:{free_port()}"
        patient = {"max_wait": "60s"}  # so that a stall of this machine is no overload
        busy = fleet.agent(NAME, workers=2, service_s=0.03, service=patient, metrics=metrics)
        calm = fleet.agent("south", workers=16, service_s=0.03, service=patient)
        controller = fleet.controller(log_format="json", guard=False, services={"inspect": {"budget": "500/s"}}).wait()
        controller.wait_for_plans(busy, calm)
        yield SimpleNamespace(busy=busy, calm=calm, controller=controller, metrics=metrics)


def operate(plant, *arguments):
    result = edgesteer(*arguments, "--config", plant.controller.config, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def served_by(load, count=40):
    """The sites that serve the next so many requests."""
    since = len(load.answers)
    wait_for(lambda: len(load.answers) >= since + count, "answers")
    return {answer.site for answer in load.answers[since:]}


def test_a_drained_service_can_stop_with_no_failed_request(plant):
    busy, calm = plant.busy, plant.calm
    with Load(busy.port, BUSY_RPS) as others, Load(calm.port, 10) as own:
        wait_for(lambda: "south" in served_by(others, 5), "forwards to the site")
        assert operate(plant, "drain", "South", "--force")["idle"]
        calm.service.stop()
        assert len(served_by(own, 15)) == 1
        calm.service.start()
        assert operate(plant, "undrain", "south")["changed"]
        wait_for(lambda: "south" in served_by(own, 3), "the site to serve again")
    assert own.failures() + others.failures() == []


def test_a_pause_and_a_budget_take_effect(plant):
    with Load(plant.busy.port, BUSY_RPS) as load:
        wait_for(lambda: "south" in served_by(load, 10), "forwards")
        operate(plant, "pause")
        wait_for(lambda: "south" not in served_by(load), "forwards to end")
        operate(plant, "resume", "inspect")
        wait_for(lambda: "south" in served_by(load, 10), "forwards again")
        operate(plant, "budget", "inspect", "0/s")
        wait_for(lambda: "south" not in served_by(load), "the budget to end them", timeout=90)
        operate(plant, "budget", "inspect", "--reset")


def test_prometheus_scrapes_both_and_every_shipped_query_finds_its_metrics(plant, tmp_path):
    targets = {"controller.example:8080": f"127.0.0.1:{plant.controller.port}", "north.example:9480": plant.metrics}
    config = replaced(examples("monitoring.md", "yaml")[0], targets | {"15s": "500ms", "alerts.yaml": "rules.yaml"})
    (tmp_path / "prometheus.yml").write_text(config)
    (tmp_path / "rules.yaml").write_text(rules := (ROOT / "monitoring/alerts.yaml").read_text())
    port = free_port()
    server = Process(tmp_path, [need("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"])
    server.command.append(f"--web.listen-address=127.0.0.1:{port}")

    def found(query):
        answer = httpx.get(f"http://127.0.0.1:{port}/api/v1/query", params={"query": query}, trust_env=False)
        assert answer.status_code in (200, 503), answer.text
        return answer.json()["data"]["result"] if answer.status_code == 200 else []

    panels = json.loads((ROOT / "monitoring/grafana.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    alerts = [rule["expr"] for rule in yaml.safe_load(rules)["groups"][0]["rules"]]
    server.start()
    try:
        with Load(plant.busy.port, BUSY_RPS):
            wait_for(lambda: listens(port), "Prometheus")
            wait_for(lambda: found(f'edgesteer_agent_requests_total{{site="{NAME}"}} > 0'), "a scrape", timeout=90)
            for query in (*queries, *set(re.findall(r"edgesteer_\w+", "".join(alerts)))):
                query = query.replace("$service", "inspect").replace("$__rate_interval", "1m")
                wait_for(lambda query=query: found(query), query)
    finally:
        server.kill()


def test_the_metrics_follow_the_conventions_and_are_all_documented(plant):
    page = (ROOT / "docs/monitoring.md").read_text()
    for url, prefix in ((plant.controller.url, "edgesteer_"), (f"http://{plant.metrics}", "edgesteer_agent_")):
        text = httpx.get(f"{url}/metrics", trust_env=False).text
        lint = subprocess.run([need("promtool"), "check", "metrics"], input=text, capture_output=True, text=True)
        assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")
        names = re.findall(rf"^# TYPE {prefix}(\w+)", text, re.MULTILINE)
        assert names and [name for name in names if f"`{name}`" not in page] == []


def test_the_manuals_commands_run_as_written(plant):
    script = "".join(examples("operating.md", "sh")).replace("south", shlex.quote(NAME))
    command = ["bash", "-ec", f'edgesteer() {{ {shlex.join(EDGESTEER)} "$@"; }}\n{script}']
    plant.controller.wait_slots(4)
    result = subprocess.run(command, cwd=plant.controller.folder, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert f"{NAME} is drained and idle" in result.stdout


def test_a_drain_waits_for_the_last_request(plant):
    with ThreadPoolExecutor() as pool:
        held = pool.submit(call, plant.busy.peer_port, "/hold")
        wait_for(lambda: plant.busy.service.holding, "a request to be held")
        operate(plant, "drain", NAME, "--no-wait")
        plant.controller.wait_slots(4)
        result = edgesteer("drain", NAME, "--timeout", "3s", "--config", plant.controller.config)
        plant.busy.service.release.set()
    assert (result.returncode, held.result().status) == (1, 200)
    assert "inspect has 1 in flight" in result.stderr


def test_changes_and_history_survive_a_kill_and_are_logged(plant):
    controller = plant.controller
    operate(plant, "drain", NAME, "--no-wait", "--force")
    operate(plant, "pause")
    operate(plant, "budget", "inspect", "900/h")
    points = json.loads(controller.get("/api/history?service=inspect&span_s=360"))["points"]
    controller.kill()
    controller.start().wait().wait_for_plans(plant.busy)
    [service] = operate(plant, "status")["services"]
    assert (service["mode"], service["budget"]["per_s"]) == ("pause", 0.25)
    assert [site["name"] for site in service["sites"] if site["status"] == "drained"] == [NAME]
    assert points[-2] in json.loads(controller.get("/api/history?service=inspect&span_s=360"))["points"]
    messages = [json.loads(line)["message"] for line in controller.log.splitlines()]
    for change in (f"draining {NAME}", "steering is paused for inspect", "inspect has a budget of 900 in 1 h (0.25/s)"):
        assert f"operator at 127.0.0.1: {change}" in messages
    assert (controller.folder / "state/token").read_text().strip() not in controller.log
