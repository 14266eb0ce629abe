"""Random numbers for kernels: SplitMix64. A NumPy generator takes longer to pass in than a small search takes."""

import numpy as np
from numpy.typing import NDArray

from edgesteer_controller.compiled import step

Dice = NDArray[np.uint64]


def dice_of(random: np.random.Generator) -> Dice:
    return random.integers(2**63, size=1, dtype=np.uint64)


@step
def uniform(dice: Dice) -> float:
    """The next number in [0, 1)."""
    dice[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = dice[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53
