"""Envoy, configured and run by the agent."""

from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.proxies.envoy.dialect import Envoy
from edgesteer_agent.proxies.managed.driver import ManagedDriver
from edgesteer_agent.settings.agent import AgentSettings


def make_driver(settings: AgentSettings) -> Driver:
    driver = ManagedDriver(settings, Envoy(settings))
    return Driver(driver, driver)
