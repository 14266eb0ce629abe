"""The only private names that the tests in this folder use. When one moves, change it here, and never a pin."""

from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import load_settings
from edgesteer_common.protocol.messages import decode, encode
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.research.simulation.scenario_file import _File as ScenarioSettings
from edgesteer_loadtest.plant import Plant

SETTINGS = {"agent": AgentSettings, "controller": ControllerSettings, "plant": Plant, "scenario": ScenarioSettings}

__all__ = ["SETTINGS", "decode", "encode", "load_settings"]
