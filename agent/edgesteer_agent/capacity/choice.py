"""Chooses the source of capacity that a service's settings ask for."""

from edgesteer_agent.capacity.container import Container
from edgesteer_agent.capacity.source import CapacitySource
from edgesteer_agent.capacity.workers import Workers
from edgesteer_agent.settings.agent import AgentSettings, ServiceSettings


def make_sources(settings: AgentSettings) -> dict[str, CapacitySource]:
    """By service id, for the services that this site runs."""
    return {name.id: _source(settings, service) for name, service in settings.services.items() if service.runs_here}


def _source(settings: AgentSettings, service: ServiceSettings) -> CapacitySource:
    if service.container is None:
        return Workers(service.workers or 1)
    from edgesteer_agent.capacity.engine import Engine  # the docker package takes memory, so load it only on need

    return Container(Engine(service.container, settings.docker_socket).sample, service.workers)
