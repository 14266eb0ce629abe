"""Chooses the source of capacity that a service's settings ask for."""

from edgesteer_agent.capacity.container import Container
from edgesteer_agent.capacity.curve import ServiceCurve
from edgesteer_agent.capacity.source import CapacitySource
from edgesteer_agent.settings.agent import AgentSettings, ServiceSettings


def make_sources(settings: AgentSettings, before: AgentSettings | None = None) -> dict[str, CapacitySource]:
    """By service id, for the services that this site runs, but for those whose source of `before` is still good."""
    known = {name.id: _basis(before, service) for name, service in before.services.items()} if before else {}
    return {
        name.id: _source(settings, service)
        for name, service in settings.services.items()
        if service.runs_here and known.get(name.id) != _basis(settings, service)
    }


def _basis(settings: AgentSettings, service: ServiceSettings) -> tuple[object, ...]:
    """The settings on which a learned capacity rests."""
    limits = service.workers, service.max_in_flight, service.container, settings.docker_socket
    return service.upstream, service.existing, *limits


def _source(settings: AgentSettings, service: ServiceSettings) -> CapacitySource:
    if service.container is None:
        return ServiceCurve(service.workers, service.max_in_flight)
    from edgesteer_agent.capacity.engine import Engine  # the docker package takes memory, so load it only on need

    return Container(Engine(service.container, settings.docker_socket).sample, service.workers, service.max_in_flight)
