"""Each site's load, as Locust users: `EDGESTEER_JOB=job.json locust -f locustfile.py`.

Locust's own waits are closed-loop: a slow target lowers the rate and hides its queue. So an open-loop site is one user
that starts a greenlet for each request on an absolute schedule, and latency counts from the scheduled start.
"""

import gc
import itertools
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import gevent
import gevent.event
import gevent.select
import msgspec
from locust import User, events, task
from locust.env import Environment

from edgesteer_common.names import name_id
from edgesteer_loadtest.load.arrivals import Arrival, ThinkingUser, open_arrivals
from edgesteer_loadtest.load.client import Answer, HttpClient
from edgesteer_loadtest.load.job import JOB_VARIABLE, READY_LINE, SAMPLE, Job, SiteLoad
from edgesteer_loadtest.load.mix import RequestKind

# gevent's timers fire up to this much late. Aiming this much early keeps their rounding out of the latency.
_TIMER_TICK_S = 0.001

JOB = msgspec.json.decode(Path(os.environ[JOB_VARIABLE]).read_bytes(), type=Job)

Ask = Callable[[RequestKind, float], Answer]


class _Run:
    """The clock that all users share, and the record of their requests."""

    def __init__(self) -> None:
        self.started = gevent.event.Event()
        self.in_flight = 0
        self.samples = Path(JOB.samples or os.devnull).open("wb")  # noqa: SIM115 - open for the whole run
        self._zero = 0.0

    def start(self) -> None:
        self._zero = time.monotonic()
        self.started.set()

    def now_s(self) -> float:
        return time.monotonic() - self._zero

    def sleep_until(self, at_s: float) -> None:
        gevent.sleep(max(0, at_s - self.now_s() - _TIMER_TICK_S))

    def conduct(self, environment: Environment) -> None:
        """Start on the parent's word; at the end, wait for what is still in flight."""
        assert environment.runner
        assert JOB.duration_s
        gc.freeze()
        print(READY_LINE, flush=True)
        gevent.select.select([sys.stdin], [], [])
        self.start()
        gevent.sleep(JOB.duration_s + 0.05)
        while self.in_flight:
            gevent.sleep(0.05)
        self.samples.close()
        environment.runner.quit()


RUN = _Run()


def _on_spawned(environment: Environment, **_: Any) -> None:
    if JOB.samples:
        gevent.spawn(RUN.conduct, environment)
    elif not RUN.started.is_set():
        RUN.start()


def _on_init(environment: Environment, **_: Any) -> None:
    hook: Any = environment.events.spawning_complete
    hook.add_listener(partial(_on_spawned, environment))


events.init.add_listener(_on_init)  # type: ignore[no-untyped-call]


@lru_cache(maxsize=4096)
def _forwarded(site: str, served_at: str) -> float:
    """1 or 0; NaN where the answer names no site. It may give the site's name or its id."""
    if not served_at:
        return math.nan
    return name_id(site) not in (served_at, name_id(served_at.encode("latin-1").decode(errors="replace")))


class _SiteUser(User):
    abstract = True
    site: SiteLoad
    site_index: int
    ask: Ask
    numbers: Iterator[int]

    def send(self, arrival: Arrival) -> None:
        scheduled_s, sent_s = arrival.at_s, RUN.now_s()
        start_s = min(scheduled_s, sent_s)
        RUN.in_flight += 1
        try:
            status, served_at, error = self.ask(arrival.kind, arrival.work)
        finally:
            RUN.in_flight -= 1
        latency_s = RUN.now_s() - start_s
        forwarded = _forwarded(self.site.name, served_at)
        RUN.samples.write(SAMPLE.pack(self.site_index, scheduled_s, latency_s, sent_s - start_s, status, forwarded))
        if not JOB.samples or error:  # with samples, Locust's own statistics only serve to log the errors
            self.environment.events.request.fire(
                request_type=JOB.method,
                name=self.site.name,
                response_time=latency_s * 1000,
                response_length=0,
                exception=error,
            )


class _OpenLoop(_SiteUser):
    abstract = True

    @task
    def follow_schedule(self) -> None:
        RUN.started.wait()
        # A user that is started again from Locust's web page takes up the schedule where the clock is.
        joined_s = 0 if JOB.samples else RUN.now_s()
        for arrival in itertools.dropwhile(lambda arrival: arrival.at_s < joined_s, open_arrivals(JOB, self.site)):
            RUN.sleep_until(arrival.at_s)
            gevent.spawn_raw(self.send, arrival)
        gevent.event.Event().wait()


class _ClosedLoop(_SiteUser):
    abstract = True

    @task
    def think_and_ask(self) -> None:
        user = ThinkingUser(JOB, self.site, next(self.numbers) % self.fixed_count)
        RUN.started.wait()
        while arrival := user.next_after(RUN.now_s()):
            RUN.sleep_until(arrival.at_s)
            self.send(arrival)
        gevent.event.Event().wait()


def _asker(url: str) -> Ask:
    if JOB.protocol == "http":
        return HttpClient(url, JOB).ask
    from edgesteer_loadtest.load.grpc_client import GrpcClient  # of the grpc extra

    return GrpcClient(url, JOB).ask


def _user_class(index: int, site: SiteLoad) -> type:
    members = {"site": site, "site_index": index, "ask": _asker(site.url), "numbers": itertools.count()}
    members |= {"fixed_count": site.users, "host": site.url, "abstract": False, "__module__": __name__}
    return type(f"Site_{name_id(site.name)}", (_ClosedLoop if site.closed_loop else _OpenLoop,), members)


globals().update({kind.__name__: kind for kind in itertools.starmap(_user_class, enumerate(JOB.sites))})
