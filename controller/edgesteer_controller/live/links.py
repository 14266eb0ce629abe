"""The terms on which one site may send one service's requests to another."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from edgesteer_common.config.values import Address
from edgesteer_controller.live.settings import ControllerSettings, LinkSettings


class LinkTerms(NamedTuple):
    cost: float
    cost_per_byte: float
    allow: bool = True
    bandwidth_bps: float = math.inf
    address: Address | None = None

    def charge(self, requests: float, size_bytes: float) -> float:
        return requests * self.cost + size_bytes * self.cost_per_byte


class Links:
    """A rule for the service wins over a rule for all, and a later over an earlier. A bar wins over everything."""

    def __init__(self, settings: ControllerSettings, service_id: str) -> None:
        service = settings.service(service_id)
        self.usual = LinkTerms(service.forward_cost, service.cost_per_byte)
        self._special: dict[str, dict[str, LinkTerms]] = {}
        rules = [rule for rule in settings.links if rule.service is None or rule.service.id == service_id]
        for rule in sorted(rules, key=lambda rule: rule.service is not None):
            amended = _amended(self.between(rule.origin.id, rule.to.id), rule)
            self._special.setdefault(rule.origin.id, {})[rule.to.id] = amended

    def between(self, origin: str, to: str) -> LinkTerms:
        return self.special(origin).get(to, self.usual)

    def special(self, origin: str) -> Mapping[str, LinkTerms]:
        """By peer, the links from `origin` that have rules."""
        return self._special.get(origin, {})

    def barred(self, origin: str) -> set[str]:
        return {origin} | {peer for peer, terms in self.special(origin).items() if not terms.allow}


def _amended(terms: LinkTerms, rule: LinkSettings) -> LinkTerms:
    given = {key: value for key in LinkTerms._fields if (value := getattr(rule, key)) is not None}
    given["allow"] = terms.allow and rule.allow is not False and rule.bandwidth_bps != 0
    return terms._replace(**given)
