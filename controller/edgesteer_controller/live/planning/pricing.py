"""Turns the budget's price into the delay that a forward must save."""

import numpy as np

from edgesteer_controller.live.estimation.snapshot import Snapshot, ratio
from edgesteer_controller.live.planning.flows import FULL
from edgesteer_controller.problem.data import Floats

# At full utilisation, one more request adds this many completion times to a queue's total delay.
_WHEN_FULL = 1 / (1 - FULL) ** 2


class Pricing:
    """A price is in seconds of delay for each unit of cost.

    No site is charged a price at which it would rather be overloaded than use its cheapest link. `ceiling` is the
    price past which that holds for all.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._fleet = snapshot
        priced = (snapshot.link_rps > 0) & (snapshot.cost > 0)
        cheapest = np.where(priced, snapshot.cost, np.inf).min(axis=1)
        capacity_rps = np.where(
            snapshot.capacity_rps > 0, snapshot.capacity_rps, max(snapshot.capacity_rps.max(), 1e-9)
        )
        self._ceilings = np.minimum(ratio(_WHEN_FULL / capacity_rps, cheapest), 1e18)
        self.ceiling = float(self._ceilings.max())

    def penalty_s(self, price: float) -> Floats:
        prices = np.minimum(price, self._ceilings)[:, None]
        penalty_s: Floats = np.minimum(prices * self._fleet.cost, 1e18)
        return penalty_s
