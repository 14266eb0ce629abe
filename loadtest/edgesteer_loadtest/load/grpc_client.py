"""Send a job's requests as unary gRPC calls, over one connection for each site. Messages pass as plain bytes."""

from functools import cache
from itertools import cycle
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import gevent
import grpc
import grpc.experimental.gevent
from gevent.event import Event

from edgesteer_loadtest.load.client import Answer, filler
from edgesteer_loadtest.load.job import GRPC_STATUS_BASE, NO_ANSWER, Job
from edgesteer_loadtest.load.mix import ANSWER_HEADER, WORK_HEADER, RequestKind

_STAND_IN_METHOD = "/edgesteer.StandIn/Work"
_OPTIONS = {
    "grpc.enable_retries": 0,
    "grpc.enable_http_proxy": 0,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.max_receive_message_length": -1,
    "grpc.primary_user_agent": "edgesteer-experiment",
}

grpc.experimental.gevent.init_gevent()


class GrpcClient:
    def __init__(self, url: str, job: Job) -> None:
        self._job = job
        self._path = urlsplit(url).path
        self._bodies = cycle(job.bodies or [b""])
        headers = {name.lower(): value for name, value in job.headers.items()}
        self._method = cache(_channel(url, job.ca_file, headers.pop("host", None)).unary_unary)
        self._metadata = [*headers.items()]
        gevent.get_hub().threadpool.maxsize += 1  # for this channel

    def ask(self, kind: RequestKind, work: float) -> Answer:
        path, metadata = kind.path or self._path, self._metadata
        if self._job.mix:
            metadata = [*metadata, (WORK_HEADER, f"{work:.6f}"), (ANSWER_HEADER, str(kind.answer_bytes))]
        method = self._method(_STAND_IN_METHOD if path == "/" else path)
        # A blocking call would hold one of gevent's few threads until its answer came. Futures share their channel's.
        call = method.future(next(self._bodies) or filler(kind.request_bytes), self._job.timeout_s, metadata)
        ended = Event()
        call.add_done_callback(lambda _: ended.set())
        ended.wait()
        if (code := call.code()) == grpc.StatusCode.OK:
            return Answer(200, self._served_at(call))
        status = NO_ANSWER if code == grpc.StatusCode.DEADLINE_EXCEEDED else GRPC_STATUS_BASE + code.value[0]
        return Answer(status, self._served_at(call), OSError(f"{code.name}: {call.details()}"))

    def _served_at(self, call: Any) -> str:
        metadata = dict([*(call.initial_metadata() or ()), *(call.trailing_metadata() or ())])
        return str(metadata.get(self._job.site_header.lower(), ""))


def _channel(url: str, ca_file: str | None, authority: str | None) -> Any:
    parts = urlsplit(url)
    options = [*_OPTIONS.items(), *([("grpc.default_authority", authority)] if authority else [])]
    if parts.scheme == "http":
        return grpc.insecure_channel(parts.netloc, options)
    trusted = Path(ca_file).read_bytes() if ca_file else None
    return grpc.secure_channel(parts.netloc, grpc.ssl_channel_credentials(trusted), options)
