"""All that a proxy's process is started with: the settings, and the certificates as they were when those were read."""

import hashlib
from collections.abc import Mapping
from functools import cached_property

import msgspec

from edgesteer_agent.proxies.managed.dialect import Dialect
from edgesteer_agent.proxies.managed.generation import Generation
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_agent.settings.certificates import pem_files
from edgesteer_common.runtime.host import listen_on, write_atomically


class ProxySetup:
    def __init__(self, settings: AgentSettings, kind: type[Dialect]) -> None:
        self.settings = settings
        self.kind = kind
        self.ports = [address.port for address in settings.listeners().values()]
        self._certificates = pem_files(settings)

    @cached_property
    def fingerprint(self) -> str:
        """Covers all that a running proxy cannot be told anew."""
        idle = {name.id: Routing(replicas=(), limit=1) for name in self.settings.services}
        files = self._certificates | self.kind(self.settings, 0).files(idle)
        return hashlib.sha256(msgspec.json.encode(files)).hexdigest()

    def generation(self, number: int) -> Generation:
        return Generation(self.kind(self.settings, number))

    def check_ports(self, own: list[int]) -> None:
        """Proxies can share a port, so one would not notice that another agent's has it."""
        for key, address in self.settings.listeners().items():
            if address.port not in own:
                listen_on(address, key).close()

    def write(self, generation: Generation, routings: Mapping[str, Routing], is_as_before: bool) -> None:
        """On a full disk, the files of the last start will do if it was as this one: the routing is applied again."""
        for name, text in (self._certificates | generation.dialect.files(routings)).items():
            try:
                write_atomically(self.settings.state_dir / name, text.encode())
            except OSError:
                if not is_as_before:
                    raise
