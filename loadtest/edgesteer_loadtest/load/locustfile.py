"""Each site's load, as Locust users: `EDGESTEER_JOB=job.json locust -f locustfile.py`.

Locust's own waits are closed-loop: a slow target lowers the rate and hides its queue. So an open-loop site is one user
that starts a greenlet for each request on an absolute schedule, and latency counts from the scheduled start.
"""

import gc
import itertools
import math
import os
import random
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gevent
import gevent.event
import gevent.pool
import gevent.select
import gevent.ssl
import msgspec
from locust import FastHttpUser, events, task
from locust.env import Environment

from edgesteer_common.names import name_id
from edgesteer_loadtest.load.job import JOB_VARIABLE, NO_ANSWER, READY_LINE, SAMPLE, Job, SiteLoad

# gevent's timers fire up to this much late. Aiming this much early keeps their rounding out of the latency.
_TIMER_TICK_S = 0.001
_MAX_CONNECTIONS = 4096

JOB = msgspec.json.decode(Path(os.environ[JOB_VARIABLE]).read_bytes(), type=Job)


class _Run:
    """The clock that all users share, and the record of their requests."""

    def __init__(self) -> None:
        self.started = gevent.event.Event()
        self.requests = gevent.pool.Group()
        self._zero = 0.0
        self._samples = Path(JOB.samples or os.devnull).open("wb")  # noqa: SIM115 - open until the process ends

    def start(self) -> None:
        self._zero = time.monotonic()
        self.started.set()

    def now_s(self) -> float:
        return time.monotonic() - self._zero

    def sleep_until(self, at_s: float) -> None:
        gevent.sleep(max(0, at_s - self.now_s() - _TIMER_TICK_S))

    def record(self, site: int, start_s: float, latency_s: float, late_s: float, status: int, forwarded: float) -> None:
        self._samples.write(SAMPLE.pack(site, start_s, latency_s, late_s, status, forwarded))

    def conduct(self, environment: Environment) -> None:
        """Start on the parent's word; at the end, wait for what is still in flight."""
        assert environment.runner
        assert JOB.duration_s
        gc.collect()
        gc.freeze()
        print(READY_LINE, flush=True)
        gevent.select.select([sys.stdin], [], [])
        self.start()
        gevent.sleep(JOB.duration_s)
        self.requests.join()
        self._samples.close()
        environment.runner.quit()


RUN = _Run()


def _on_spawned(environment: Environment, **_: Any) -> None:
    if JOB.samples:
        gevent.spawn(RUN.conduct, environment)
    else:
        RUN.start()


def _on_init(environment: Environment, **_: Any) -> None:
    environment.events.spawning_complete.add_listener(partial(_on_spawned, environment))  # type: ignore[no-untyped-call]


events.init.add_listener(_on_init)  # type: ignore[no-untyped-call]
_TLS = gevent.ssl.create_default_context(cafile=JOB.ca_file) if any("https:" in s.url for s in JOB.sites) else None


class _SiteUser(FastHttpUser):
    abstract = True
    insecure = False
    network_timeout = connection_timeout = JOB.timeout_s
    site: SiteLoad
    site_index: int
    numbers: Iterator[int]

    def __init__(self, environment: Environment) -> None:
        self.host = self.site.url
        self.ssl_context_factory = lambda **_: _TLS
        super().__init__(environment)
        self.client.client.redirect_response_codes = frozenset()

    def send(self, scheduled_s: float) -> None:
        sent_s = RUN.now_s()
        start_s = min(scheduled_s, sent_s)
        status, served_at = NO_ANSWER, None
        try:
            with gevent.Timeout(JOB.timeout_s, TimeoutError("no whole answer in time")), self._request() as response:
                response.request_meta["response_time"] = (RUN.now_s() - start_s) * 1000
                if not response.request_meta["exception"] and response.headers:
                    status, served_at = response.status_code, response.headers.get(JOB.site_header)
        finally:
            latency_s = RUN.now_s() - start_s
            RUN.record(self.site_index, scheduled_s, latency_s, sent_s - start_s, status, self._forwarded(served_at))

    def _request(self) -> Any:
        body: Any = JOB.body
        return self.client.request(
            JOB.method, self.site.url, name=self.site.name, data=body, headers=JOB.headers, catch_response=True
        )

    def _forwarded(self, served_at: Any) -> float:
        """1 or 0; NaN where the answer names no site."""
        if not served_at:
            return math.nan
        here = name_id(self.site.name)
        return int(served_at != here and name_id(served_at.encode("latin-1").decode(errors="replace")) != here)


class _OpenLoop(_SiteUser):
    abstract = True
    concurrency = _MAX_CONNECTIONS

    @task
    def follow_schedule(self) -> None:
        RUN.started.wait()
        joined_s = RUN.now_s() - 1 if not JOB.samples else 0
        for at_s in itertools.dropwhile(lambda at_s: at_s < joined_s, JOB.arrivals_s(self.site)):
            RUN.sleep_until(at_s)
            RUN.requests.spawn(self.send, at_s)
        gevent.event.Event().wait()


class _ClosedLoop(_SiteUser):
    abstract = True

    @task
    def think_and_ask(self) -> None:
        number = next(self.numbers) % self.fixed_count
        draw = random.Random(f"{JOB.seed}/{self.site.name}/{number}")
        RUN.started.wait()
        while (at_s := RUN.now_s() + JOB.think_s * draw.expovariate(1)) < (JOB.duration_s or math.inf):
            RUN.sleep_until(at_s)
            if number < JOB.level(self.site, at_s):
                RUN.requests.spawn(self.send, at_s).join()
            else:
                gevent.sleep(JOB.step_s - at_s % JOB.step_s)
        gevent.event.Event().wait()


def _user_class(index: int, site: SiteLoad) -> type:
    members = {"site": site, "site_index": index, "numbers": itertools.count(), "fixed_count": site.users}
    members |= {"host": site.url, "abstract": False, "__module__": __name__}
    return type(f"Site_{name_id(site.name)}", (_ClosedLoop if site.closed_loop else _OpenLoop,), members)


globals().update({kind.__name__: kind for kind in itertools.starmap(_user_class, enumerate(JOB.sites))})
