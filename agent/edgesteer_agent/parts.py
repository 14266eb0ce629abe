"""Chooses the driver and the sources of capacity that the settings ask for."""

from edgesteer_agent.capacity.source import CapacitySource
from edgesteer_agent.capacity.workers import Workers
from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.proxies.envoy import Envoy
from edgesteer_agent.proxies.haproxy import HAProxy
from edgesteer_agent.proxies.managed import ManagedDriver
from edgesteer_agent.settings import AgentSettings


def make_driver(settings: AgentSettings) -> Driver:
    dialect = Envoy if settings.proxy == "envoy" else HAProxy
    return ManagedDriver(settings, dialect(settings))


def make_sources(settings: AgentSettings) -> dict[str, CapacitySource]:
    """By service id, for the services that this site runs."""
    return {
        name.id: Workers(service.workers)
        for name, service in settings.services.items()
        if service.upstream and service.workers
    }
