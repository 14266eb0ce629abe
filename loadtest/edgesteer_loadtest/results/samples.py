"""The record of a run: one row for each request."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from edgesteer_loadtest.load.job import SAMPLE

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Samples:
    """Columns of equal length, in the order of `SAMPLE`."""

    site: Floats
    start_s: Floats
    latency_s: Floats
    late_s: Floats
    status: Floats
    forwarded: Floats

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(*np.fromfile(path).reshape(-1, SAMPLE.size // 8).T)

    @property
    def ok(self) -> NDArray[np.bool_]:
        return (self.status >= 200) & (self.status < 400)

    def where(self, chosen: NDArray[np.bool_]) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def started(self, from_s: float, to_s: float) -> Self:
        return self.where((self.start_s >= from_s) & (self.start_s < to_s))
