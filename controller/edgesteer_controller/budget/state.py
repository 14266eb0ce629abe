"""All that a pacer remembers: under 700 plain numbers, however long it has run."""

from typing import Annotated

import msgspec

from edgesteer_controller.budget.history import Amount, History
from edgesteer_controller.budget.season import Season

STATE_VERSION = 1
MAX_AMOUNT = 1e100
MAX_KNOTS = 40
LOWEST, HIGHEST = -99.0, 99.0
"""The range of levels. A level is the binary logarithm of a price; the lowest stands for the price 0."""

Level = Annotated[float, msgspec.Meta(ge=LOWEST, le=HIGHEST)]
Spends = Annotated[tuple[Amount, ...], msgspec.Meta(max_length=MAX_KNOTS)]


class Books(msgspec.Struct, frozen=True):
    """What was spent. `spans` is only read: it is the first release's form of `history`."""

    budget_per_slot: Amount | None = None
    elapsed_slots: Amount = 0.0
    spent: Amount = 0.0
    backlog: Amount = 0.0
    spans: Annotated[tuple[tuple[Amount, Amount], ...], msgspec.Meta(max_length=32)] = ()
    history: History = History()


class Average(msgspec.Struct, frozen=True):
    """A fading mean of past slots' spend at each knot, and how many slots it stands for."""

    spends: Spends = ()
    weight: Amount = 0.0


class SpendHistory(msgspec.Struct, frozen=True):
    """What past slots would have spent, at the knots around the level `centre`.

    At the highest price, slots have of late spent `least` on average and `most_least` at most. For `idle_slots`, none
    would have spent anything at any price.
    """

    centre: Level = 0.0
    last: Spends = ()
    usual: Average = Average()
    least: Amount = 0.0
    most_least: Amount = 0.0
    idle_slots: Amount = 0.0


class Calibration(msgspec.Struct, frozen=True):
    """Measured spend is about `factor` times the estimate, plus `unexplained` a slot, give or take `noise`."""

    factor: Annotated[float, msgspec.Meta(ge=0.01, le=100)] = 1.0
    unexplained: Amount = 0.0
    measured: Amount = 0.0
    estimated: Amount = 0.0
    estimates: Spends = ()
    noise: Amount = 0.0

    def measure(self, estimate: float) -> float:
        return self.factor * estimate + self.unexplained


class PacerState(msgspec.Struct, frozen=True):
    """`level` is the last choice, `stride` the first step of the next search, and `turn` counts choices, in a ring.

    `burst` is the most that spend has lately run ahead of the budget.
    """

    version: int = STATE_VERSION
    books: Books = Books()
    demand: SpendHistory = SpendHistory()
    calibration: Calibration = Calibration()
    level: Level = LOWEST
    stride: Annotated[float, msgspec.Meta(gt=0, le=HIGHEST)] = 4.0
    turn: Annotated[int, msgspec.Meta(ge=0)] = 0
    burst: Amount = 0.0
    season: Season = Season()
