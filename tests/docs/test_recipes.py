"""Runs each recipe's commands and settings as the page has them, at two sites with different proxies."""

import json
import queue
import re
import shlex
import sys
import time
import tomllib
import urllib.request
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from edgesteer_common.proxies import PROXIES
from tests.support.basics import free_port, wait_for
from tests.support.fleet import Fleet, Process, listens
from tests.support.manual import ROOT, examples
from tests.support.secure_fleet import run_in_process

_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_OWN_PORTS = "FORWARDED_ALLOW_IPS=::2"  # or uvicorn shows the forwarded address in place of the connection's


class Site:
    """`ports` has a free port for each port on the page."""

    def __init__(self, folder, name, stack):
        self.name, self.ports = name, defaultdict(free_port)
        for index, line in enumerate(self._moved("sh").splitlines()):
            program, *arguments = shlex.split(line)
            command = [
                "env",
                "-C",
                ROOT / "examples/recipes",
                f"SITE={name}",
                _OWN_PORTS,
                Path(sys.executable).with_name(program),
            ]
            stack.callback(_end_with_workers, Process(folder / f"{name}-{index}", [*command, *arguments]).start())
        self.servers = list(self.ports.values())
        self.services = tomllib.loads(self._moved("toml").replace("0.0.0.0", "127.0.0.1"))["services"]
        for service in self.services.values():
            service["peer_listen"] = f"127.0.0.1:{free_port()}"

    def _moved(self, language):
        text = "".join(examples("recipes.md", language))
        return re.sub(r"\b[78]1\d\d\b", lambda port: str(self.ports[port[0]]), text)

    def address(self, service):
        return self.services[service]["listen"]


def _end_with_workers(process):
    workers = psutil.Process(process.child.pid).children()
    process.kill()
    for worker in workers:
        worker.kill()


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    with ExitStack() as stack:
        sites = [Site(tmp_path_factory.mktemp("servers"), name, stack) for name in ("north", "south")]
        for port in (port for site in sites for port in site.servers):
            wait_for(lambda port=port: listens(port), "the servers", timeout=120)
        yield sites


@pytest.fixture(scope="module", params=[list(PROXIES), list(PROXIES)[::-1]], ids="-to-".join)
def plant(request, sites, tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        controller = fleet.controller()
        agents = [
            fleet.agent(site.name, proxy, workers=0, services=site.services)
            for site, proxy in zip(sites, request.param, strict=True)
        ]
        controller.wait()
        wait_for(lambda: _all_follow_plans(controller, len(sites[0].services)), "plans", timeout=60, every=0.2)
        yield controller, agents[0], sites[0]


def _all_follow_plans(controller, services):
    views = [site for service in json.loads(controller.get("/api/state"))["services"] for site in service["sites"]]
    return len(views) == 2 * services and all(site["plan_applied"] and site["open_links"] for site in views)


def fetch(address, path="/", body=None, opener=_OPENER):
    with opener.open(f"http://{address}{path}", body, timeout=30) as answer:
        return json.load(answer)


def web_services(north):
    answers = [fetch(north.address(server), body=bytes(70_000)) for server in ("gunicorn", "uvicorn")]
    assert [answer["bytes"] for answer in answers] == [70_000] * 2
    return {answer["site"] for answer in answers}


def model(north):
    with grpc.insecure_channel(north.address("model"), [("grpc.enable_http_proxy", 0)]) as channel:
        infer, pictures = channel.unary_unary("/example.Model/Infer"), queue.SimpleQueue()
        with pytest.raises(grpc.RpcError, match="the picture is empty"):
            infer(b"", timeout=30)
        answers, stream = [infer(b"abc", timeout=30)], channel.stream_stream("/example.Model/InferEach")
        replies = stream(iter(pictures.get, None), timeout=30)
        for _ in range(3):  # each is sent only once the last is answered
            pictures.put(b"abc")
            answers.append(next(replies))
        pictures.put(None)
        assert (list(replies), replies.code()) == ([], grpc.StatusCode.OK)
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30)
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    return {answer.decode().removesuffix(": 3 bytes") for answer in answers}


def tokens(north):
    """The first token must come while the rest are a minute away."""
    with _OPENER.open(f"http://{north.address('tokens')}/generate?prompt=a+b&gap_s=60", timeout=30) as stream:
        return {stream.readline().decode().removeprefix("data: ").strip()}


def begin_job(north):
    """A function that polls it."""
    session = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor())
    job = fetch(north.address("jobs"), "/jobs", b"", session)["job"]
    return lambda: fetch(north.address("jobs"), f"/jobs/{job}", opener=session)["site"]


def test_check_passes_every_recipe(plant):
    result = run_in_process("check", plant[1].folder / "agent.toml")
    assert [line for line in result.output.splitlines() if not line.startswith("ok")] == []
    assert result.output.count("the same answer through") == len(plant[2].services)


def test_the_proxy_lets_an_idle_connection_go_before_the_server_would(plant):
    def connection(server):
        return fetch(plant[2].address(server), body=b"x")["connection"]

    idle = {}
    for server in ("gunicorn", "uvicorn"):
        wait_for(lambda server=server: connection(server) == connection(server), "a connection to be used again")
        idle[server] = connection(server), time.monotonic()
    for server, limit_s in (("gunicorn", 2), ("uvicorn", 5)):
        time.sleep(max(idle[server][1] + limit_s - 0.2 - time.monotonic(), 0))
        assert connection(server) != idle[server][0]


def test_each_recipe_works_at_home_and_forwarded_and_a_job_stays_with_its_site(plant):
    controller, _, north = plant

    def operate(*words):
        assert run_in_process(*words, "--config", controller.config).exit_code == 0
        controller.wait_slots(4)

    operate("pause")
    assert [recipe(north) for recipe in (web_services, model, tokens)] == [{"north"}] * 3
    poll_at_home = begin_job(north)
    operate("drain", "north", "--force", "--no-wait")
    assert [recipe(north) for recipe in (web_services, model, tokens)] == [{"south"}] * 3
    poll_away = begin_job(north)
    assert (poll_at_home(), poll_away(), fetch(north.address("jobs"), "/admin/jobs")["site"]) == (
        "north",
        "south",
        "north",
    )
    operate("undrain", "north")
    operate("drain", "south", "--force", "--no-wait")
    assert (poll_at_home(), poll_away(), begin_job(north)()) == ("north", "south", "north")
