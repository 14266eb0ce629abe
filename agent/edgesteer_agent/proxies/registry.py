"""Chooses the driver and the sources of capacity that the settings ask for."""

from edgesteer_agent.capacity.container import Container
from edgesteer_agent.capacity.source import CapacitySource
from edgesteer_agent.capacity.workers import Workers
from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.proxies.envoy.dialect import Envoy
from edgesteer_agent.proxies.existing.driver import ExistingDriver
from edgesteer_agent.proxies.haproxy.dialect import HAProxy
from edgesteer_agent.proxies.managed.driver import ManagedDriver
from edgesteer_agent.settings.agent import AgentSettings, ServiceSettings


def make_driver(settings: AgentSettings) -> Driver:
    if settings.existing:
        return ExistingDriver(settings, settings.existing)
    dialect = Envoy if settings.proxy == "envoy" else HAProxy
    return ManagedDriver(settings, dialect(settings))


def make_sources(settings: AgentSettings) -> dict[str, CapacitySource]:
    """By service id, for the services that this site runs."""
    return {name.id: _source(settings, service) for name, service in settings.services.items() if service.runs_here}


def _source(settings: AgentSettings, service: ServiceSettings) -> CapacitySource:
    if service.container is None:
        return Workers(service.workers or 1)
    from edgesteer_agent.capacity.engine import Engine  # the docker package takes memory, so load it only on need

    return Container(Engine(service.container, settings.docker_socket).sample, service.workers)
