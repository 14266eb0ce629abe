"""Reads a managed proxy's traffic, and turns its server slots back into peers."""

import time

from edgesteer_agent.proxies.managed.dialect import Stats
from edgesteer_agent.proxies.managed.running import RunningProxy
from edgesteer_agent.proxies.managed.server_slots import ServerSlots
from edgesteer_agent.readings import INBOUND, LOCAL, Reading, Timing

_HERE = (LOCAL, INBOUND)


class ManagedTelemetry:
    def __init__(self, proxy: RunningProxy) -> None:
        self._proxy = proxy

    @property
    def proxy_epoch(self) -> str:
        return self._proxy.record.proxy_epoch

    def read(self) -> dict[str, Reading]:
        slots = self._proxy.record.server_slots
        stats, taken_at = self._proxy.stats(), time.time()
        readings = {service: _by_peer(stats[service], slots[service], taken_at) for service in stats}
        for service, timing in self._proxy.timings():
            if service not in readings:
                continue
            if timing.destination in _HERE:
                readings[service].timings.append(timing)
            elif peer := slots[service].peer_at.get(timing.destination):
                readings[service].timings.append(Timing._make((peer, *timing[1:])))
        return readings


def _by_peer(stats: Stats, slots: ServerSlots, taken_at: float) -> Reading:
    counts = slots.totals(stats.counts) | {key: stats.counts[key] for key in _HERE if key in stats.counts}
    return Reading(
        arrivals=stats.arrivals,
        failed=stats.failed,
        in_flight=_by_place(stats.in_flight, slots),
        answers=_by_place(stats.answers, slots) | slots.answer_totals(stats.answers),
        taken_at=taken_at,
        counts=counts,
        up={slots.peer_at.get(key, key): up for key, up in stats.up.items() if key in slots.peer_at or key in _HERE},
    )


def _by_place(numbers: dict[str, int], slots: ServerSlots) -> dict[str, int]:
    away = {peer: numbers.get(server, 0) for server, peer in slots.peer_at.items()}
    return away | {LOCAL: sum(numbers.get(key, 0) for key in _HERE)}
