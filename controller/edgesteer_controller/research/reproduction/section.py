"""What one experiment adds to the report."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from edgesteer_common.reporting.report_page import Figure


class ClaimCheck(NamedTuple):
    """A claim of the paper, whether this run bears it out, and the figures that say so."""

    claim: str
    holds: bool
    evidence: str


class Section(NamedTuple):
    title: str
    text: str
    figures: Sequence[Figure]
    findings: Sequence[ClaimCheck]
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


def falls(values: Iterable[float], noise: float = 0.01) -> bool:
    """Whether the last value is below the first, and no step on the way rises by more than the share `noise`."""
    listed = list(values)
    return listed[-1] < listed[0] and all(after <= before * (1 + noise) for before, after in pairwise(listed))


def rises(values: Iterable[float], noise: float = 0.01) -> bool:
    return falls(reversed(list(values)), noise)


def power(v: float) -> str:
    return f"1e{round(math.log10(v))}"


def span(values: Iterable[float], unit: str = "") -> str:
    listed = list(values)
    return f"{listed[0]:.4g} to {listed[-1]:.4g}{unit}"
