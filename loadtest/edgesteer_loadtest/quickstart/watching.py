"""What the terminal shows of a running set-up."""

import http.client
import json
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

from edgesteer_common.config.values import Address

FleetState = dict[str, Any]
"""The answer of the controller's /api/state."""


def fetch_state(controller: Address) -> FleetState | None:
    connection = http.client.HTTPConnection(controller.host, controller.port, timeout=5)
    with suppress(OSError, ValueError, http.client.HTTPException), closing(connection):
        connection.request("GET", "/api/state")
        if (response := connection.getresponse()).status == http.client.OK:
            state: FleetState = json.load(response)
            return state
    return None


def is_steering(state: FleetState | None, site_ids: set[str]) -> bool:
    """Whether each site follows a plan. In shadow mode none is sent, and it is enough that each reports."""
    services = state["services"] if state and state["controller"]["ready"] else []
    return site_ids <= {
        site["id"]
        for service in services
        for site in service["sites"]
        if site["plan_applied"] or (service["mode"] == "shadow" and site["status"] not in ("left", "lost"))
    }


def traffic_lines(states: Sequence[FleetState]) -> list[str]:
    """A line for each site that had requests, averaged over `states`, since one slot's figures swing."""
    slots: dict[str, list[dict[str, Any]]] = {}
    for state in states:
        for service in state["services"]:
            prefix = f"{service['name']} at " if len(state["services"]) > 1 else ""
            for site in service["sites"]:
                if site["arrival_rps"] > 0:
                    slots.setdefault(prefix + site["name"], []).append(site)
    return [f"{name}: {_traffic(seen)}" for name, seen in slots.items()]


def _traffic(slots: list[dict[str, Any]]) -> str:
    arrived = sum(site["arrival_rps"] for site in slots)
    forwarded = sum(flow["rps"] for site in slots for flow in site["flows"])
    failed = sum(site["failed_rps"] for site in slots)
    parts = [f"{arrived / len(slots):.0f} requests/s", f"{min(forwarded / arrived, 1):.0%} forwarded"]
    if timed := [(site["arrival_rps"], site["latency_s"]) for site in slots if site["latency_s"] is not None]:
        mean_s = sum(rate * latency_s for rate, latency_s in timed) / sum(rate for rate, _ in timed)
        parts.append(f"mean latency {1000 * mean_s:.0f} ms")
    if failed:
        parts.append(f"{min(failed / arrived, 1):.0%} failed")
    return ", ".join(parts)
