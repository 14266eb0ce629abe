"""An HAProxy that the operator configures and runs."""

from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.proxies.existing.driver import ExistingDriver
from edgesteer_agent.settings.agent import AgentSettings


def make_driver(settings: AgentSettings) -> Driver:
    assert settings.existing
    driver = ExistingDriver(settings, settings.existing)
    return Driver(driver, driver)
