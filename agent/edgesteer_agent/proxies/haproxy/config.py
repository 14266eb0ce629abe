"""The files that HAProxy starts with. templates/haproxy.cfg.j2 describes the config."""

import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote_to_bytes

from edgesteer_agent.proxies.grpc_status import SERVER_FAULTS
from edgesteer_agent.proxies.haproxy.entry import PLACES, PeerFields, PeerScore, SiteFields, entry
from edgesteer_agent.proxies.haproxy.layout import INBOUND_BIT, ServiceLayout
from edgesteer_agent.proxies.managed.dialect import Dialect
from edgesteer_agent.routing import GROWTH_SCALE, UNBOUNDED, Routing
from edgesteer_agent.settings.agent import GRPC_HEALTH_PATH

ROUTING_MAP = "routing.map"
WHOLE_BODY_BYTES = 2**20
MAX_SESSIONS = 50_000  # of a service, at about 250 bytes each; the longest idle make room for new ones
PURGES = 8  # within `keep_alive`: each closes only half of the idle connections


def config_files(
    dialect: Dialect, layouts: Mapping[str, ServiceLayout], routings: Mapping[str, Routing]
) -> dict[str, str]:
    config = dialect.render(
        "templates/haproxy.cfg.j2",
        layouts=layouts,
        routings=routings,
        site_fields=SiteFields._fields,
        peer_fields=PeerFields._fields,
        scores={score.name: score.value for score in PeerScore},
        places=PLACES,
        inbound_bit=INBOUND_BIT,
        growth_scale=GROWTH_SCALE,
        unbounded=UNBOUNDED,
        whole_body_bytes=WHOLE_BODY_BYTES,
        purges=PURGES,
        max_sessions=MAX_SESSIONS,
        grpc_faults=SERVER_FAULTS,
        grpc_health_path=GRPC_HEALTH_PATH,
        spellings=_spellings,
    )
    header_names = Path(__file__).with_name("templates").joinpath("header-names.txt").read_text().split()
    return {
        "haproxy.cfg": re.sub(r"\n{3,}", "\n\n", config),
        ROUTING_MAP: "".join(f"{service} {entry(routing)}\n" for service, routing in routings.items()),
        "bits.map": "".join(f"{slot} {2**slot}\n" for slot in range(PLACES)),
        "header-case.txt": "".join(f"{name.lower()} {name}\n" for name in header_names),
    }


def _spellings(prefix: str) -> tuple[str, str]:
    """A path as it is written and as it is decoded, each as one word that HAProxy's parser takes for plain text."""
    written, decoded = prefix.encode(), unquote_to_bytes(prefix)
    return _escaped(written), _escaped(written if 0 in decoded else decoded)


def _escaped(text: bytes) -> str:
    return re.sub(rb"[^A-Za-z0-9/._~-]", lambda match: rb"\x%02x" % match[0][0], text).decode()
