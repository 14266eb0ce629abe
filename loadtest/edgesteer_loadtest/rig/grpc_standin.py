"""A stand-in for a site's service, as a gRPC server. It takes any unary method, and does not read the message."""

import asyncio
from collections.abc import Callable
from typing import Any

import grpc

from edgesteer_loadtest.load.job import SITE_HEADER
from edgesteer_loadtest.load.mix import ANSWER_HEADER, WORK_HEADER
from edgesteer_loadtest.model.services import StandIn
from edgesteer_loadtest.quantities import MAX_BODY_BYTES

_HEALTH_METHOD = "/grpc.health.v1.Health/Check"
_SERVING = b"\x08\x01"  # HealthCheckResponse with status = SERVING


class GrpcStandIn:
    """Calls and answers carry as metadata what the HTTP stand-in's carry as headers."""

    def __init__(self, site_id: str, stand_in: StandIn, draw_work: Callable[[], float]) -> None:
        self._site_id = site_id
        self._stand_in = stand_in
        self._draw_work = draw_work
        self._server = grpc.aio.server(handlers=[self], options=[("grpc.max_receive_message_length", -1)])

    async def listen(self, port: int) -> None:
        self._server.add_insecure_port(f"127.0.0.1:{port}")
        await self._server.start()

    def service(self, details: Any) -> Any:
        """grpcio asks this for each call's handler."""
        return grpc.unary_unary_rpc_method_handler(_health if details.method == _HEALTH_METHOD else self._work)

    async def _work(self, message: bytes, context: Any) -> bytes:
        asked, done = dict(context.invocation_metadata()), asyncio.Event()
        if not self._stand_in.admit(float(asked[WORK_HEADER]) if WORK_HEADER in asked else self._draw_work(), done.set):
            await context.abort(grpc.StatusCode.UNAVAILABLE, "the queue is full", [(SITE_HEADER, self._site_id)])
        await done.wait()
        load = f"TEXT application_utilization={self._stand_in.load():.4f}"
        await context.send_initial_metadata([(SITE_HEADER, self._site_id), ("endpoint-load-metrics", load)])
        return bytes(min(int(asked.get(ANSWER_HEADER, 0)), MAX_BODY_BYTES))


async def _health(message: bytes, context: Any) -> bytes:
    return _SERVING
