"""Holds a plan to the site's own `[peers]` list, whatever the controller says."""

from typing import NamedTuple

from msgspec.structs import replace

from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Plan


class Screened(NamedTuple):
    """`error` names the refused peers that were planned a share."""

    plan: Plan
    refused: list[str]
    error: str | None


def screen(plan: Plan, settings: AgentSettings) -> Screened:
    """The plan without the peers that the settings do not allow. Their shares stay here."""
    allowed = None if settings.peers is None else {peer.id: at for peer, at in settings.peers.items()}

    def allows(name: str, address: Address) -> bool:
        return name != settings.site.id and (allowed is None or (name in allowed and allowed[name].admits(address)))

    refused = [name for name, peer in plan.peers.items() if not allows(name, Address(peer.address))]
    wanted = [f"{name} at {plan.peers[name].address}" for name in refused if plan.peers[name].share]
    peers = {name: peer for name, peer in plan.peers.items() if name not in refused}
    refused_share = min(sum(plan.peers[name].share for name in refused), 1)
    local_share, unguarded_share = (
        share + (1 - share) * refused_share for share in (plan.local_share, plan.unguarded_share)
    )
    return Screened(
        replace(plan, peers=peers, local_share=local_share, unguarded_share=unguarded_share),
        refused,
        f"[peers] does not allow {', '.join(wanted)}"[:500] if wanted else None,
    )
