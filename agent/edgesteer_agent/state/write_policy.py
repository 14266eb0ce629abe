"""When the agent's memory is worth a write. Flash wears out, so a steady fleet causes none."""

from edgesteer_agent.core.site import Site

_BURST = 10
_REFILL_S = 600.0


class WritePolicy:
    """Saves when peers, addresses, a mode or the proxy's run change, and every ten minutes while forwards pile up
    with no controller to see them.

    A token bucket holds the rate to one write in ten minutes, after a burst of ten.
    """

    def __init__(self, site: Site, now: float) -> None:
        self._site = site
        self._saved = self._outline()
        self._saved_at = self._refilled_at = now
        self._tokens = float(_BURST)

    def is_due(self, now: float) -> bool:
        self._tokens = min(self._tokens + (now - self._refilled_at) / _REFILL_S, _BURST)
        self._refilled_at = now
        outline = self._outline()
        unattended = any(service.state(now) == "fallback" for service in self._site.services.values())
        wanted = outline != self._saved or (unattended and now - self._saved_at >= _REFILL_S)
        if not wanted or self._tokens < 1:
            return False
        self._tokens -= 1
        self._saved, self._saved_at = outline, now
        return True

    def _outline(self) -> list[object]:
        """Runs are in it so that the file does not keep old forwards, which a controller might charge again."""
        services = [
            (service.plan and service.plan.mode, service.peer_addresses(), service.unacknowledged_epochs())
            for service in self._site.services.values()
        ]
        return [self._site.proxy_epoch, self._site.hosts, services]
