"""An HAProxy that the operator configures and runs."""

from collections.abc import Iterator

from edgesteer_agent.proxies.driver import Driver, ProxyError
from edgesteer_agent.proxies.existing.driver import SOCKET_ADVICE, ExistingDriver, backends_of
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket
from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.cli.diagnosis import Finding


def make_driver(settings: AgentSettings) -> Driver:
    assert settings.existing
    driver = ExistingDriver(settings, settings.existing)
    return Driver(driver, driver)


def check(settings: AgentSettings) -> Iterator[Finding]:
    assert settings.existing
    socket = HAProxySocket(settings.existing.socket)
    try:
        rows = socket.rows()
        for backend in backends_of(settings, socket).values():
            if faults := list(backend.faults(rows)):
                yield from (Finding("FAIL", "proxy", fault) for fault in faults)
                continue
            yield Finding("ok", "proxy", f"backend '{backend.name}' can be steered")
            yield from (Finding("warn", "proxy", doubt) for doubt in backend.doubts(rows))
            for site, is_up in backend.reading(rows, 0.0).up.items():
                if not is_up:
                    what = "the local service" if site in (LOCAL, INBOUND) else f"the peer {site}"
                    yield Finding("FAIL", f"backend {backend.name}", f"HAProxy finds {what} down. Its log says why")
    except ProxyError as error:
        yield Finding("FAIL", "proxy", f"{error}. {SOCKET_ADVICE}")
