"""The ways of spreading requests that an experiment can compare."""

from collections.abc import Sequence
from dataclasses import dataclass

from edgesteer_common.config.settings import suggestion
from edgesteer_common.errors import UserError
from edgesteer_common.solvers import SOLVERS

REFERENCE = "weighted-least-connections"
DISPATCHER = "all-seeing dispatcher"
DEFAULT_POLICIES = ("edgesteer", REFERENCE, "local-until-busy")


@dataclass(frozen=True)
class Steered:
    """Agents and a controller."""

    solver: str
    guard: bool = True
    uses_peer_ports = True

    @property
    def name(self) -> str:
        return "edgesteer" + ("" if self.solver == "exact" else f"-{self.solver}") + ("" if self.guard else "-no-guard")


@dataclass(frozen=True)
class Balancer:
    """A proxy on its own."""

    name: str
    proxy: str = "haproxy"
    uses_peer_ports: bool = False


@dataclass(frozen=True)
class Deployed:
    """Whatever runs behind a user's own gateways."""

    name = "deployed"
    uses_peer_ports = False


Policy = Steered | Balancer | Deployed

_ALL: list[Policy] = [
    *(Steered(solver, guard) for guard in (True, False) for solver in SOLVERS),
    Balancer("direct"),
    Balancer("round-robin"),
    Balancer("load-based"),
    Balancer("least-connections"),
    Balancer(REFERENCE),
    Balancer("least-request", proxy="envoy"),
    Balancer("load-aware-locality", proxy="envoy"),
    Balancer("local-until-busy", uses_peer_ports=True),
    Balancer("windowed", uses_peer_ports=True),
]
POLICIES = {policy.name: policy for policy in _ALL}


def choose_policies(options: Sequence[str]) -> list[Policy]:
    """Each option is a name, several joined by commas, or `all`."""
    names = [name.strip().lower() for option in options or DEFAULT_POLICIES for name in option.split(",")]
    for name in names:
        if name != "all" and name not in POLICIES:
            raise UserError(f"--policy {name!r}: no such policy; {suggestion(name, [*POLICIES, 'all'])}")
    return list(_ALL) if "all" in names else [POLICIES[name] for name in dict.fromkeys(names)]
