"""Which plan to follow, judged by this agent's own monotonic clock alone."""

import math
from collections.abc import Mapping
from typing import Literal

from edgesteer_common.protocol.messages import Plan

Verdict = Literal["accepted", "stale", "repeated", "other_controller", "other_agent"]

# A rival of the same or a lower term is followed only after this much silence from the followed controller.
_PATIENCE_SLOTS = 2.5


class Fence:
    """Follows exactly one controller for one service."""

    def __init__(self, agent_epoch: str) -> None:
        self.plan: Plan | None = None
        self._agent_epoch = agent_epoch
        self._accepted_at = -math.inf

    def offer(self, plan: Plan, reported_at: Mapping[int, float], now: float) -> Verdict:
        """`reported_at` holds the time of each recent report: a plan is as old as the report that it answers."""
        if plan.agent_epoch != self._agent_epoch:
            return "other_agent"
        if now - reported_at.get(plan.report_seq, -math.inf) > plan.ttl_s:
            return "stale"
        if followed := self.plan:
            if (plan.controller, plan.term) == (followed.controller, followed.term):
                if plan.seq <= followed.seq and (self.is_fresh(now) or plan.report_seq <= followed.report_seq):
                    return "repeated"
            elif not self._may_switch_to(plan, followed, now):
                return "other_controller"
        self.plan, self._accepted_at = plan, now
        return "accepted"

    def is_fresh(self, now: float) -> bool:
        return self.plan is not None and now - self._accepted_at <= self.plan.ttl_s

    def _may_switch_to(self, plan: Plan, followed: Plan, now: float) -> bool:
        if plan.report_seq < followed.report_seq:
            return False
        return plan.term > followed.term or now - self._accepted_at > _PATIENCE_SLOTS * followed.slot_s
