"""What was spent and when, however long ago, in a bounded number of spans.

Nothing is ever dropped, so any change of period finds the spend that it needs. Only its time grows vague with age.
"""

from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

Amount = Annotated[float, msgspec.Meta(ge=0, le=1e200)]
Floats = NDArray[np.float64]

MAX_SPANS = 256
"""About 5 kB. Each then covers under 1% of the period, which is the most that a rolling budget loses to vagueness."""
_JITTER_SLOTS = 0.5  # live slots are not all quite equally long
_COARSER = 16.0  # outside the period, a span may be this many times as long for its age


class History(msgspec.Struct, frozen=True):
    """The length in slots and the cost of each span, newest first. The first ends now."""

    slots: Annotated[tuple[Amount, ...], msgspec.Meta(max_length=MAX_SPANS)] = ()
    costs: Annotated[tuple[Amount, ...], msgspec.Meta(max_length=MAX_SPANS)] = ()

    def __post_init__(self) -> None:
        if len(self.slots) != len(self.costs):
            raise ValueError("each span needs a length and a cost")

    def edges(self) -> tuple[Floats, Floats]:
        """The age of each span's ends, from 0, and the spend since then."""
        return np.cumsum((0.0, *self.slots)), np.cumsum((0.0, *self.costs))

    def spent_in(self, last_slots: float | Floats) -> Floats:
        """The spend of the last so many slots, if each span spent evenly."""
        return np.asarray(np.interp(last_slots, *self.edges()))

    def spent_at_most(self, last_slots: Floats, widest: float) -> Floats:
        """The same, but a span that has partly gone by counts whole, if it is no longer than `widest`."""
        ages, spends = self.edges()
        ends = ages[np.minimum(np.searchsorted(ages, last_slots - _JITTER_SLOTS), len(ages) - 1)]
        return np.interp(np.clip(ends, last_slots, last_slots + widest), ages, spends)

    def extended(self, cost: float, slots: float, period_slots: float) -> "History":
        return _bounded([slots, *self.slots], [cost, *self.costs], period_slots)

    def rescaled(self, factor: float) -> "History":
        return History(tuple(slots * factor for slots in self.slots), self.costs)

    def plus(self, other: "History", cost: float, period_slots: float) -> "History":
        """With `cost` more, spent when `other` spent its latest. What it does not cover came just before it began."""
        ages = np.union1d(self.edges()[0], other.edges()[0])
        spent = self.spent_in(ages) + np.minimum(other.spent_in(ages), cost)
        spent[0] = 0.0
        slots, costs = np.diff(ages).tolist(), np.maximum(np.diff(spent), 0.0).tolist()
        began = int(np.searchsorted(ages, other.edges()[0][-1]))
        slots.insert(began, 0.0)
        costs.insert(began, max(sum(self.costs) + cost - float(spent[-1]), 0.0))
        return _bounded(slots, costs, period_slots)


def _bounded(slots: list[float], costs: list[float], period_slots: float) -> History:
    """Join neighbours until few enough are left: those that are shortest beside the period, or beside their age."""
    while len(slots) > MAX_SPANS:
        lengths = np.array(slots)
        ages = np.cumsum(lengths)[:-1]
        inside = ages - lengths[:-1] < period_slots
        scale = np.where(inside, np.minimum(_COARSER * ages, period_slots), _COARSER * ages)
        first = int(np.argmin((lengths[:-1] + lengths[1:]) / (scale + 1e-9)))
        slots[first : first + 2] = [slots[first] + slots[first + 1]]
        costs[first : first + 2] = [costs[first] + costs[first + 1]]
    return History(tuple(slots), tuple(costs))
