"""One process of a proxy. A new config gets a new one, which serves beside the old until that is idle."""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.managed.dialect import Dialect
from edgesteer_agent.proxies.managed.process import ProxyProcess
from edgesteer_agent.routing import Routing

log = logging.getLogger(__name__)

_START_S = 30.0


class Generation:
    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.number = dialect.generation
        self.process = ProxyProcess(dialect.folder, dialect.named("proxy.lock"))
        self.routings: dict[str, Routing] = {}

    def spawn(self, program: str, routings: Mapping[str, Routing]) -> None:
        self.routings = dict(routings)
        self.process.spawn([program, *self.dialect.arguments()], self.dialect.output())

    def await_ready(self) -> None:
        deadline = time.monotonic() + _START_S
        while not self.dialect.is_ready():
            if self.process.wait(0.02) or time.monotonic() > deadline:
                self.end()
                raise ProxyError(f"{self.process.last_words()} (more in {self.dialect.folder / 'proxy.log'})")

    def apply(self, service: str, routing: Routing) -> None:
        self.routings[service] = routing
        self.dialect.apply(service, routing)

    def follow(self, service: str, routing: Routing) -> None:
        """A retiring process may yet get one request on each connection. It keeps the replicas of its own settings."""
        if own := self.routings.get(service):
            with suppress(ProxyError):
                self.apply(service, replace(routing, replicas=own.replicas))

    def retire(self) -> None:
        """One that does not answer is ended, since it would go on taking connections."""
        try:
            self.dialect.retire()
        except ProxyError as error:
            if self.process.is_alive():
                log.warning("could not retire %s (pid %d): %s", self.dialect.program, self.process.pid, error)
            self.process.kill()

    def is_done(self) -> bool:
        try:
            return not self.process.is_alive() or self.dialect.is_idle()
        except ProxyError:
            return False

    def is_busy(self) -> bool:
        try:
            return self.dialect.is_busy()
        except ProxyError:
            return False

    def end(self) -> None:
        self.process.kill()
        self.dialect.close()
