"""HAProxy, configured and run by the agent."""

from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.proxies.haproxy.dialect import HAProxy
from edgesteer_agent.proxies.managed.driver import ManagedDriver
from edgesteer_agent.settings.agent import AgentSettings


def make_driver(settings: AgentSettings) -> Driver:
    driver = ManagedDriver(settings, HAProxy(settings))
    return Driver(driver, driver)
