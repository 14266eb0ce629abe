"""A run of slots: a fixed fleet, what arrives in each slot, and the budget."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from edgesteer_controller.problem.data import Floats, Ints, Problem

Period = Literal["fixed", "rolling"]


@dataclass(frozen=True, eq=False)
class Scenario:
    """`requests` and `capacity_hz` have a row for each slot. `fleet` holds all that stays the same.

    `budget` is for each slot. It holds over every `period_slots`, or over the whole run if that is None.
    A rolling `period` makes it hold over every span of that length, wherever it starts.
    `backlog` is the paper's virtual queue before the first slot, and `files` are those that it was read from.
    """

    name: str
    sites: tuple[str, ...]
    fleet: Problem
    requests: Ints
    capacity_hz: Floats
    budget: float | None
    period_slots: int | None = None
    v: float | Literal["auto"] = "auto"
    backlog: float = 0.0
    files: tuple[Path, ...] = ()
    period: Period = "fixed"

    @property
    def slots(self) -> int:
        return len(self.requests)

    def problem(self, slot: int) -> Problem:
        """One slot, at the price 0."""
        return replace(self.fleet, requests=self.requests[slot], capacity_hz=self.capacity_hz[slot])

    def problems(self) -> Iterator[Problem]:
        return map(self.problem, range(self.slots))

    def periods(self) -> list[range]:
        """The spans of slots over which the budget must hold. The last may be short."""
        length = self.period_slots or self.slots
        return [range(start, min(start + length, self.slots)) for start in range(0, self.slots, length)]

    def allowed(self, period: range) -> float:
        """What one of `periods` may spend. Where they roll, a short last one lies within a span of full length."""
        return (self.budget or 0.0) * ((self.period_slots or self.slots) if self.period == "rolling" else len(period))

    def worst_cost(self, costs: Floats) -> float:
        """The highest mean cost over any span that the budget must hold for."""
        if self.period == "fixed":
            return max(float(costs[period.start : period.stop].mean()) for period in self.periods())
        length, sums = self.period_slots or self.slots, np.cumsum(np.append(0.0, costs))
        return float((sums[length:] - sums[:-length]).max(initial=sums[min(length, self.slots)])) / length

    def first(self, slots: int) -> "Scenario":
        return replace(self, requests=self.requests[:slots], capacity_hz=self.capacity_hz[:slots])
