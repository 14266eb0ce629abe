"""HAProxy, configured and run by the agent."""

from collections.abc import Iterator

from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.proxies.haproxy.dialect import HAProxy
from edgesteer_agent.proxies.managed.driver import check_managed, managed_driver
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.cli.diagnosis import Finding


def make_driver(settings: AgentSettings) -> Driver:
    return managed_driver(settings, HAProxy)


def check(settings: AgentSettings) -> Iterator[Finding]:
    return check_managed(settings, HAProxy)
