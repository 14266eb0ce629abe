"""Finds the package that drives a site's proxy. The names are in `edgesteer_common.proxies`."""

from collections.abc import Iterator
from importlib import import_module
from typing import Protocol, cast

from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.cli.diagnosis import Finding


class ProxyPackage(Protocol):
    def make_driver(self, settings: AgentSettings) -> Driver: ...

    def check(self, settings: AgentSettings) -> Iterator[Finding]:
        """What `edgesteer check` says of the proxy."""


def package_for(settings: AgentSettings) -> ProxyPackage:
    """Loaded on use, so that an agent pays for its own proxy only."""
    return cast(ProxyPackage, import_module(f"{__package__}.{'existing' if settings.existing else settings.proxy}"))


def make_driver(settings: AgentSettings) -> Driver:
    return package_for(settings).make_driver(settings)
