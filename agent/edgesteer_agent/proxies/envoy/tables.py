"""Settings and routings as the filter takes them: Lua tables. Every string is escaped, so users' text stays text."""

from collections.abc import Mapping, Sequence

from edgesteer_agent.proxies.envoy.servers import check_of, replicas_of, servers_of
from edgesteer_agent.routing import WIDE_OPEN, Routing
from edgesteer_agent.settings.agent import AgentSettings, ServiceSettings
from edgesteer_common.protocol.messages import PROBE_PATH


def settings_table(settings: AgentSettings) -> str:
    return _literal({name.id: _settings(settings.site.id, service) for name, service in settings.services.items()})


def routings_table(routings: Mapping[str, Routing]) -> str:
    return _literal({service: _routing(service, routing) for service, routing in routings.items()})


def _settings(site: str, service: ServiceSettings) -> dict[str, object]:
    return {
        "site": site,
        "timeout_ms": round(service.timeout * 1000),
        "is_grpc": bool(service.upstream and service.upstream.is_grpc),
        "is_secure": bool(service.listen_cert),
        "local_paths": service.local_paths,
        "sticky": service.sticky and service.sticky.by,
        "sticky_header": service.sticky and service.sticky.header,
        "sticky_ms": round(service.sticky_timeout * 1000),
    }


def _routing(service: str, routing: Routing) -> dict[str, object]:
    return {
        "replicas": list(replicas_of(routing)),
        "checks": {server: check_of(service, server, address) for server, address in servers_of(routing).items()},
        "limit": routing.limit,
        "inbound_limit": routing.inbound_limit,
        "max_in_flight": routing.max_in_flight,
        "local_share": routing.local_share,
        "guard": routing.guard,
        "peers": list(routing.peers),
        "site_ids": routing.site_ids,
        "slots": {site: slot for slot, site in routing.site_ids.items()},
        "weighted": list(routing.weights),
        "weights": routing.weights,
        "windows": {slot: routing.windows.get(slot, WIDE_OPEN)._asdict() for slot in routing.weights},
        "site_window": routing.site_window._asdict(),
        "trial_peer": routing.trial_peer,
        "trial_share": routing.trial_share,
        "accepting": routing.accepting,
        "probe_path": PROBE_PATH,
    }


def _literal(value: object) -> str:
    if isinstance(value, str):
        if value.isascii() and value.replace("_", "").replace(".", "").isalnum():
            return f'"{value}"'
        return '"' + "".join(f"\\{byte:03}" for byte in value.encode()) + '"'
    if isinstance(value, Mapping):
        return "{" + ",".join(f"[{_literal(key)}]={_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, Sequence):
        return "{" + ",".join(map(_literal, value)) + "}"
    return "nil" if value is None else str(value).lower()
