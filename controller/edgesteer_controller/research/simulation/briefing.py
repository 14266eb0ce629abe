"""What a policy is told in advance, and what it must do. It never sees the scenario, and so never a later slot."""

from typing import Literal, NamedTuple, Protocol

from edgesteer_controller.problem.data import Problem, Solution


class Briefing(NamedTuple):
    budget: float | None
    period_slots: int
    slots: int
    v: float | Literal["auto"]
    seed: int
    backlog: float
    rolling: bool = False

    def slots_left(self, slot: int) -> int:
        """How many slots of the period are still to be planned, this one included."""
        return min(self.period_slots - slot % self.period_slots, self.slots - slot)


class Policy(Protocol):
    def __call__(self, slot: int, problem: Problem) -> Solution:
        """The plan for the next slot in order, which is then carried out."""
