"""A site's load over time: one level for each step."""

from collections.abc import Collection
from itertools import pairwise
from typing import Self

from edgesteer_common.config.settings import suggestion
from edgesteer_common.config.values import Rate, parse_number
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.reporting.tables import Trace

MIN_STEP_S = 0.1
_MAX_LEVEL = 1e9


class Profile(tuple[float, ...]):
    """Written as one number or a list of them. A rate may carry its unit, as in `"600/min"`."""

    @classmethod
    def parse(cls, value: object) -> Self:
        levels = [_level(item) for item in (value if isinstance(value, list) else [value])]
        if not levels or not all(0 <= level <= _MAX_LEVEL for level in levels):
            raise ValueError("write a number of 0 or more, or a list with one for each step, such as [120, 40]")
        return cls(levels)


def _level(item: object) -> float:
    return float(Rate.parse(item)) if "/" in str(item) else parse_number(str(item))


def trace_profiles(trace: Trace, sites: Collection[Name]) -> dict[Name, Profile]:
    """Match the trace's columns with `sites`, those that have no load of their own, one to one."""
    by_id = {name.id: name for name in sites}
    for column in trace.columns:
        if column.id not in by_id:
            fix = suggestion(column, sites) if sites else "take rate and users out of the sites that the trace covers"
            raise UserError(f"{trace.path}: column {column!r} matches no site without rate or users; {fix}")
    profiles = {by_id[column.id]: Profile(rates) for column, rates in trace.columns.items()}
    for name in sites:
        if name not in profiles:
            raise UserError(f"{trace.path}: no column for the site {name!r}. Add one, or give the site rate = 0.")
    return profiles


def trace_step_s(trace: Trace) -> float | None:
    """The time between rows, if the trace has times."""
    gaps_s = [after - before for before, after in pairwise(trace.times_s() or [])]
    if gaps_s and (min(gaps_s) < MIN_STEP_S * 0.99 or max(gaps_s) > min(gaps_s) * 1.01):
        raise UserError(
            f"{trace.path}: rows are {min(gaps_s):g} s to {max(gaps_s):g} s apart. Space them evenly and at least "
            f"{MIN_STEP_S:g} s apart, or set load.step to give each the same time."
        )
    return round(sum(gaps_s) / len(gaps_s), 6) if gaps_s else None
