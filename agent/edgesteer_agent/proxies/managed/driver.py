"""The driver for a proxy that the agent configures, starts and supervises, given its dialect."""

from collections.abc import Iterator

from edgesteer_agent.proxies.driver import Driver
from edgesteer_agent.proxies.managed.actuator import ManagedActuator
from edgesteer_agent.proxies.managed.dialect import Dialect
from edgesteer_agent.proxies.managed.running import RunningProxy, current_generation
from edgesteer_agent.proxies.managed.telemetry import ManagedTelemetry
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.cli.diagnosis import Finding, is_held
from edgesteer_common.errors import UserError
from edgesteer_common.runtime.host import listen_on
from edgesteer_common.runtime.programs import require_program


def managed_driver(settings: AgentSettings, kind: type[Dialect]) -> Driver:
    program = require_program(kind.program)
    proxy = RunningProxy(settings.state_dir)
    return Driver(ManagedActuator(settings, program, kind, proxy), ManagedTelemetry(proxy))


def check_managed(settings: AgentSettings, kind: type[Dialect]) -> Iterator[Finding]:
    dialect = kind(settings, current_generation(settings.state_dir))
    try:
        program = require_program(dialect.program)
        if not is_held(settings.state_dir / dialect.named("proxy.lock")):
            for key, address in settings.listeners().items():
                listen_on(address, key).close()
            yield Finding("ok", "proxy", f"{program} is installed, and its ports are free")
        elif dialect.is_ready():
            yield Finding("ok", "proxy", f"{dialect.program} is running")
        else:
            yield Finding("FAIL", "proxy", f"it runs but does not answer. See {settings.state_dir / 'proxy.log'}")
    except UserError as error:
        yield Finding("FAIL", "proxy", str(error))
