"""Makes an HAProxy process stop listening. A soft stop would close its runtime socket too, with the last counts."""

from collections.abc import Iterable

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket


def retire(process: HAProxySocket, others: Iterable[HAProxySocket]) -> None:
    """HAProxy 3 keeps a stopped frontend's socket open for a successor. So one that has none is shut first."""
    own = _listening(process)
    try:
        passed_on = {address for other in others for address in _listening(other).values()}
    except ProxyError:  # to shut a socket that another process shares would close the port for both
        passed_on = set(own.values())
    for frontend, address in own.items():
        if address and address not in passed_on:
            process.ask(f"disable frontend {frontend}")
        process.tell(f"shutdown frontend {frontend}")


def _listening(process: HAProxySocket) -> dict[str, str]:
    """The address of each frontend that takes devices or peers. The first release's config does not tell them."""
    rows = process.rows()
    return {
        proxy: rows.get((proxy, "sock-1"), {}).get("addr", "")
        for (proxy, kind), row in rows.items()
        if kind == "FRONTEND" and proxy.endswith(("-devices", "-peers")) and row["status"] != "STOP"
    }
