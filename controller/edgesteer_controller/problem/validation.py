"""The limits of a slot problem, and checks that name the key, the value and the fix."""

import reprlib
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from edgesteer_common.config.settings import suggestion
from edgesteer_common.errors import UserError

MAX_SITES = 3000
MAX_REQUESTS = 10**12
MAX_WORKERS = 10**6
# Between these, no term of the objective can overflow.
MAX_NUMBER = 1e30
MIN_DIVISOR = 1e-30


class _Range(NamedTuple):
    least: float = 0.0
    most: float = MAX_NUMBER
    whole: bool = False
    or_zero: bool = False
    per_link: bool = False

    def holds(self, values: Any) -> Any:
        inside = (values >= self.least) & (values <= self.most)
        if self.whole:
            inside &= values == np.floor(values)
        return inside | (values == 0) if self.or_zero else inside

    @property
    def fix(self) -> str:
        kind = "a whole number" if self.whole else "a number"
        return f"write {'0, or ' if self.or_zero else ''}{kind} from {self.least:g} to {self.most:g}"


_RANGES = {
    "requests": _Range(most=MAX_REQUESTS, whole=True),
    "workers": _Range(1, MAX_WORKERS, whole=True, or_zero=True),
    "capacity_hz": _Range(MIN_DIVISOR, or_zero=True),
    "bandwidth_bps": _Range(MIN_DIVISOR, or_zero=True, per_link=True),
    "link_cost": _Range(per_link=True),
    "rtt_s": _Range(per_link=True),
    "slot_s": _Range(MIN_DIVISOR),
    **dict.fromkeys(("cycles_per_request", "request_bits", "energy_factor", "v", "backlog"), _Range()),
}


def refuse(key: str, value: object, fix: str) -> NoReturn:
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    label = key if key.isprintable() and len(key) < 80 else reprlib.repr(key)
    raise UserError(f"{label} = {reprlib.repr(plain)}: {fix}")


def choice(key: str, value: object, choices: Sequence[str]) -> str:
    word = value.strip().lower() if isinstance(value, str) else ""
    if word not in choices:
        refuse(key, value, suggestion(word, choices))
    return word


def number(key: str, value: Any) -> float:
    if not (_is_number(value) and _RANGES[key].least <= value <= _RANGES[key].most):
        refuse(key, value, _RANGES[key].fix)
    return float(value)


def count_sites(requests: Any) -> int:
    if not _is_list(requests) or len(requests) == 0:
        refuse("requests", requests, "write a list with one whole number for each site, such as [10, 40]")
    if len(requests) > MAX_SITES:
        refuse("requests", requests, f"{len(requests)} sites are over the limit of {MAX_SITES}; split the fleet")
    return len(requests)


def array(key: str, value: object, sites: int) -> NDArray[Any]:
    """A read-only copy of `value`, which has a number for each site, or for each link."""
    allowed = _RANGES[key]
    _check_length(key, value, sites, "row" if allowed.per_link else "number")
    values = _matrix(key, value, sites) if allowed.per_link else _row(key, value, sites)
    if not (inside := allowed.holds(values)).all():
        place = np.argwhere(~inside)[0]
        refuse(key + "".join(f"[{index}]" for index in place), values[tuple(place)], allowed.fix)
    result = values.astype(np.int64) if allowed.whole else values
    result.flags.writeable = False
    return result


def _matrix(key: str, rows: Any, sites: int) -> NDArray[np.float64]:
    if _is_numeric_array(rows, (sites, sites)):
        matrix = np.array(rows, np.float64, order="C")
    else:
        matrix = np.empty((sites, sites))
        for site, row in enumerate(rows):
            _check_length(f"{key}[{site}]", row, sites, "number")
            matrix[site] = _row(f"{key}[{site}]", [*row[:site], 0, *row[site + 1 :]], sites)
    matrix.flat[:: sites + 1] = 0
    return matrix


def _row(key: str, row: Any, sites: int) -> NDArray[np.float64]:
    if not (_is_numeric_array(row, (sites,)) or set(map(type, row)) <= {int, float}):
        for index, item in enumerate(row):
            if not _is_number(item):
                refuse(f"{key}[{index}]", item, "write a number, with no quotes or brackets")
    try:
        return np.array(row, np.float64)
    except OverflowError:
        refuse(key, row, f"write numbers of at most {MAX_NUMBER:g}")


def _check_length(key: str, value: Any, sites: int, item: str) -> None:
    if not _is_list(value) or len(value) != sites:
        refuse(key, value, f"write a list with one {item} for each of the {sites} sites in requests")


def _is_list(value: object) -> bool:
    return value.ndim > 0 if isinstance(value, np.ndarray) else isinstance(value, list | tuple | range)


def _is_number(value: object) -> bool:
    return isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, bool))


def _is_numeric_array(value: object, shape: tuple[int, ...]) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.shape == shape
