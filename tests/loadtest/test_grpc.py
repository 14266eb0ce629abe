"""Experiments that speak gRPC, with grpcio at both ends."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from click.testing import CliRunner
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from edgesteer_common.cli.entry import main
from edgesteer_loadtest.load.mix import ANSWER_HEADER
from edgesteer_loadtest.rig.layout import Layout
from tests.support.basics import EDGESTEER, need
from tests.support.certificates import Authority
from tests.support.leftovers import watched

GRPC = ["experiment", "--protocol", "grpc", "--repeats", "1", "--json"]


def results_of(*options):
    with watched(*EDGESTEER, *GRPC, *options) as run:
        assert run.finish() == 0, run.stderr
        return json.loads(run.stdout)


def test_a_stand_in_is_healthy_takes_any_method_and_answers_with_the_asked_size(plant_from, group):
    layout = Layout(plant_from("sites.a = { workers = 1, rate = 1 }"), links_to_peer_ports=False, protocol="grpc")
    layout.start_floor(group, seed=1)
    with grpc.insecure_channel(f"127.0.0.1:{layout.ports['a'].service}", [("grpc.enable_http_proxy", 0)]) as channel:
        assert HealthStub(channel).Check(HealthCheckRequest(), timeout=30).status == HealthCheckResponse.SERVING
        answer, call = channel.unary_unary("/any.Service/Method").with_call(bytes(5 << 20), 30, [(ANSWER_HEADER, "70")])
    assert (len(answer), dict(call.initial_metadata())["x-served-at"]) == (70, "a")


def test_calls_carry_their_work_and_their_bytes_through_both_proxies(plant_file):
    need("haproxy"), need("envoy")
    plant = plant_file("""
        variation = 1
        kinds.up = { share = 1, request_size = "100kB", service_time = "100ms" }
        kinds.down = { share = 1, answer_size = "100kB", service_time = "300ms" }
        sites.a = { workers = 0, rate = 8, uplink = "8Mbit/s" }
        sites.b = { workers = 30 }
    """)
    options = ["--policy", "windowed,least-request", "--jobs", "2", "--warm-up", "0", "--duration", "2"]
    results = results_of("--plant", plant, *options)
    simulated = results["dispatcher_runs"][0]["total"]
    assert len(results["runs"]) == 2
    for live in (run["total"] for run in results["runs"]):
        assert (live["requests"], live["errors"], live["forwarded_share"]) == (simulated["requests"], 0, 1)
        assert live["mean_ms"] > 0.97 * simulated["mean_ms"]


def test_quick_calls_do_not_wait_in_locust_behind_many_slow_ones(plant_file):
    need("haproxy")
    plant = plant_file("""
        sites.slow = { workers = 200, rate = 80, service_time = "2s" }
        sites.quick = { workers = 20, rate = 20, service_time = "1ms" }
    """)
    (run,) = results_of("--plant", plant, "--policy", "direct", "--warm-up", "1s", "--duration", "1s")["runs"]
    assert run["sites"]["quick"]["mean_ms"] < run["sites"]["slow"]["mean_ms"] / 4


def test_edgesteer_spreads_the_calls_of_one_connection(plant_file):
    plant = plant_file("""
        service_time = "100ms"
        sites.hot = { workers = 1, rate = 20 }
        sites.idle = { workers = 8 }
    """)
    (run,) = results_of("--plant", plant, "--policy", "edgesteer", "--warm-up", "3s", "--duration", "3s")["runs"]
    assert run["total"]["errors"] == 0
    assert 0.3 < run["total"]["forwarded_share"] < 1


class OwnService:
    """It refuses every second call, and names its site in the trailers."""

    def __init__(self):
        self.seen = []

    def service(self, details):
        def answer(message, context):
            self.seen.append((details.method, dict(details.invocation_metadata)["x-key"], message))
            context.set_trailing_metadata([("x-site", "south")])
            if len(self.seen) % 2:
                context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "busy")
            return b""

        return grpc.unary_unary_rpc_method_handler(answer)


def test_own_gateways_get_the_own_message_over_tls_and_a_failed_call_is_counted_by_its_status(plant_file, tmp_path):
    own = OwnService()
    certificate, key = (path.read_bytes() for path in Authority(tmp_path).issue("gateway", "127.0.0.1"))
    server = grpc.server(ThreadPoolExecutor(1), [own])
    port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(key, certificate)]))
    server.start()
    plant = plant_file(f"""
        sites.north = {{ gateway = "https://127.0.0.1:{port}", rate = 20 }}
        [request]
        path = "/parts.Inspector/Look"
        body = "part"
        headers.X-Key = "k"
        site_header = "X-Site"
        ca_file = "authority.pem"
    """)
    try:
        (run,) = results_of("--plant", plant, "--warm-up", "0", "--duration", "1")["runs"]
    finally:
        server.stop(0).wait()
    assert own.seen == [("/parts.Inspector/Look", "k", b"part")] * run["total"]["requests"]
    assert run["errors_by_status"] == {"gRPC status 8": (len(own.seen) + 1) // 2}
    assert run["total"]["forwarded_share"] == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('sites.a = { gateway = "http://127.0.0.1:1", rate = 1 }', "request.path = '/': name the gRPC method"),
        ('sites.a = { workers = 1, rate = 1 }\nrequest.headers.key-bin = "x"', "request.headers.key-bin"),
    ],
)
def test_a_request_that_is_no_call_is_refused(plant_file, text, message):
    assert message in CliRunner().invoke(main, [*GRPC, "--plant", str(plant_file(text))]).stderr


def test_without_grpcio_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "grpc", None)
    assert "pip install 'edgesteer[grpc]'" in CliRunner().invoke(main, GRPC).stderr
