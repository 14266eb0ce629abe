"""Real gRPC calls through each real proxy, at home and through a peer."""

import queue
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import pytest
from grpc_health.v1 import health, health_pb2_grpc

from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.routing import SCALE
from tests.support.basics import free_port, wait_for
from tests.support.certificates import Authority

Code = grpc.StatusCode


class Model:
    """A gRPC service of raw bytes. `holding` has the contexts of the calls that wait for `release`."""

    def __init__(self, name, has_health=True, tls=None):
        self.name, self.holding, self.release = name.encode(), [], threading.Event()
        self.server, address = grpc.server(ThreadPoolExecutor(16)), f"127.0.0.1:{free_port()}"
        methods = {name: grpc.unary_unary_rpc_method_handler(getattr(self, name)) for name in ("echo", "fail", "hold")}
        methods["chat"] = grpc.stream_stream_rpc_method_handler(self.chat)
        self.server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Model", methods)])
        self.health = health.HealthServicer()
        if has_health:
            health_pb2_grpc.add_HealthServicer_to_server(self.health, self.server)
        if tls:
            self.server.add_secure_port(
                address, grpc.ssl_server_credentials([(tls[1].read_bytes(), tls[0].read_bytes())])
            )
        else:
            self.server.add_insecure_port(address)
        self.upstream = f"{'grpcs' if tls else 'grpc'}://{address}"
        self.server.start()

    def echo(self, request, context):
        context.set_trailing_metadata([("site", self.name), *context.invocation_metadata()])
        return request

    def fail(self, request, context):
        context.abort(Code[request.decode()], "as asked")

    def hold(self, request, context):
        self.holding.append(context)
        while context.is_active() and not self.release.wait(0.01):
            pass
        return self.name

    def chat(self, requests, context):
        for request in requests:
            if request == b"crash":
                context.abort(Code.INTERNAL, "late")
            yield self.name + request

    def stop(self):
        self.release.set()
        self.server.stop(0).wait()


@pytest.fixture
def stack(gateway):
    """Closes before the gateways stop."""
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def site(gateway, stack):
    def make(name, same_kind=True, model=None, **settings):
        model = model or Model(name)
        stack.callback(model.stop)
        made = gateway(name, same_kind, upstream=model.upstream, **settings)
        made.model, made.channel = model, stack.enter_context(grpc.insecure_channel(f"127.0.0.1:{made.port}"))
        return made

    return make


def site_of(channel, body=b"x"):
    answer, call = channel.unary_unary("/Model/echo").with_call(body, timeout=20)
    assert answer == body
    return dict(call.trailing_metadata())["site"]


def code_of(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as failure:
        call(*arguments, **options)
    return failure.value.code()


def each_place(north, south):
    north.meet(south)
    for local_share, place, model in ((SCALE, LOCAL, north.model), (0, "south", south.model)):
        north.steer(local_share=local_share, weights={"south": SCALE})
        yield place, model


@pytest.mark.parametrize("same_kind", [True, False], ids=["the same proxy", "HAProxy"])
def test_calls_and_streams_pass_whole_and_their_status_is_seen(site, same_kind):
    north, south = site("north"), site("south", same_kind)
    for place, model in each_place(north, south):
        picture, token = bytes(range(256)) * 12_000, "t" * 4000
        answer, call = north.channel.unary_unary("/Model/echo").with_call(picture, metadata=[("token", token)])
        trailers = dict(call.trailing_metadata())
        assert (answer == picture, trailers["site"], trailers["token"]) == (True, model.name.decode(), token)
        assert not [name for name, _ in (*trailers.items(), *call.initial_metadata()) if "edgesteer" in name]

        for code in (Code.INTERNAL, Code.INVALID_ARGUMENT, Code.RESOURCE_EXHAUSTED):
            assert code_of(north.channel.unary_unary("/Model/fail"), code.name.encode()) == code

        lines = queue.SimpleQueue()
        chat = north.channel.stream_stream("/Model/chat")(iter(lines.get, None), timeout=20)
        for line in (b"1", b"2", b"3"):
            lines.put(line)
            assert next(chat) == model.name + line
        lines.put(None)
        assert (list(chat), chat.code()) == ([], Code.OK)

        assert [(timing.destination, timing.status) for timing in north.await_timings(5)] == [
            (place, status) for status in (200, 500, 400, 429, 200)
        ]
        north.timings.clear()
        counts = north.read().counts[place]
        assert (counts.requests, counts.errors) == (5, 1) and counts.bytes > 2 * len(picture)
    assert (north.read().failed, south.read().counts[INBOUND].errors) == (2, 1)

    north.steer(local_share=5000)
    assert Counter(site_of(north.channel) for _ in range(40)) == pytest.approx({"north": 20, "south": 20}, abs=2)


def test_deadlines_and_cancellations_reach_the_service_and_harm_no_other_call(site):
    north, south = site("north"), site("south")
    hold = north.channel.unary_unary("/Model/hold")
    for place, model in each_place(north, south):
        kept, cancelled = hold.future(b"", timeout=50), hold.future(b"")
        wait_for(lambda model=model: len(model.holding) == 2, "the calls to arrive")
        assert 20 < min(context.time_remaining() for context in model.holding) < 51
        cancelled.cancel()
        assert code_of(hold, b"", timeout=0.2) == Code.DEADLINE_EXCEEDED
        wait_for(lambda model=model: sum(each.is_active() for each in model.holding) == 1, "the service to hear")
        north.await_in_flight(1, place)
        model.release.set()
        assert (kept.result(), north.read().counts[place].requests) == (model.name, 3)


def test_calls_on_one_connection_are_guarded_capped_and_taken_back_one_by_one(site):
    north, south = site("north"), site("south")
    north.meet(south)
    north.steer(guard=3, max_in_flight=2, weights={"south": SCALE})
    calls = [north.channel.unary_unary("/Model/hold").future(b"") for _ in range(3)]
    north.await_in_flight(3)
    assert site_of(north.channel) == "south"
    wait_for(lambda: len(north.model.holding) >= 2, "the calls to arrive")
    assert len(north.model.holding) == 2
    south.steer(inbound_limit=0)
    north.steer(limit=3)
    assert code_of(site_of, north.channel) == Code.UNAVAILABLE
    north.model.release.set()
    assert [call.result() for call in calls] == [b"north"] * 3
    north.steer(local_share=0)
    assert (site_of(north.channel), north.read().counts["south"].requests) == ("north", 1)


def test_a_service_is_down_when_it_says_so_or_is_gone_but_not_for_lack_of_a_health_service(site):
    north, south = site("north"), site("south", model=Model("south", has_health=False))
    north.meet(south)
    north.steer(weights={"south": SCALE})
    north.model.health.set("", "NOT_SERVING")
    wait_for(lambda: not north.read().up[LOCAL], "the service to be seen down")
    time.sleep(1)
    assert site_of(north.channel) == "south"
    north.model.health.set("", "SERVING")
    wait_for(lambda: site_of(north.channel) == "north", "the service to be used again")
    south.model.stop()
    wait_for(lambda: not south.read().up[LOCAL], "the service to be seen down")


def test_a_service_that_gives_every_method_one_answer_is_up(site):
    class EchoesAll(grpc.GenericRpcHandler):
        def service(self, details):
            return grpc.unary_unary_rpc_method_handler(lambda request, context: asked.append(details) or b"pong")

    model, asked = Model("north", has_health=False), []
    model.server.add_generic_rpc_handlers([EchoesAll()])
    north = site("north", model=model)
    wait_for(lambda: len(asked) > 3, "the checks to come")
    assert (north.read().up[LOCAL], site_of(north.channel)) == (True, "north")


def test_a_site_without_the_service_takes_calls_by_tls_for_a_peer_that_speaks_tls_to_its_own(
    gateway, site, stack, tmp_path
):
    authority = Authority(tmp_path / "tls")
    cert, key = authority.issue("gateway", "127.0.0.1")
    north = gateway("north", upstream=None, workers=None, listen_cert=str(cert), listen_key=str(key))
    model = Model("south", tls=authority.issue("model", "model.example"))
    south = site("south", model=model, upstream_ca=str(authority.path), host="model.example")
    north.meet(south)
    north.steer(local_share=0, weights={"south": SCALE})
    trust = grpc.ssl_channel_credentials(authority.path.read_bytes())
    channel = stack.enter_context(grpc.secure_channel(f"127.0.0.1:{north.port}", trust))
    assert site_of(channel) == "south"
    assert list(channel.stream_stream("/Model/chat")(iter([b"1", b"2"]))) == [b"south1", b"south2"]


def test_calls_pass_between_sites_under_mutual_tls(site, tmp_path):
    authority = Authority(tmp_path / "fleet")
    north, south = site("north", authority=authority), site("south", same_kind=False, authority=authority)
    assert [site_of(north.channel) for _ in each_place(north, south)] == ["north", "south"]


def test_a_channel_outlives_a_reload_with_its_open_stream(site):
    north, lines = site("north"), queue.SimpleQueue()
    chat = north.channel.stream_stream("/Model/chat")(iter(lines.get, None), timeout=60)
    for line in (b"before", b"after"):
        lines.put(line)
        assert next(chat) == b"north" + line
        north.reload(timeout="30s")
        assert [site_of(north.channel) for _ in range(3)] == ["north"] * 3
    lines.put(b"crash")
    # HAProxy 2.6 may turn the status into CANCELLED, since the caller has not finished sending.
    assert code_of(next, chat) in (Code.INTERNAL, Code.CANCELLED if north.settings.proxy == "haproxy" else None)
    lines.put(None)
    if north.settings.proxy == "envoy":  # HAProxy cannot see a status that follows a message
        assert sorted(timing.status for timing in north.await_timings(7)) == [200] * 6 + [500]
