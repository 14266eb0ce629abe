"""What a cell of a saved table means: a number in some country's notation, or a time."""

import re
from collections.abc import Iterable
from datetime import datetime

_NUMBER = re.compile(r"[+-]?(\d[\d.,' ’]*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_EITHER_MARK = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}")
_NOTATIONS = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}' ’]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?", re.ASCII)
    for mark, group in (".,", ",.")
}
_TIME = re.compile(
    r"\d{1,2}:\d\d|\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)|\b\d\d?([-/.])\d\d?\1\d\d|\d{4}-\d\d$"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ .-]+\d",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_DATE_FORMATS = ("%d.%m.%Y", "%Y/%m/%d", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y")
_CLOCK_FORMATS = (" %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p", "")


def is_time(cell: str) -> bool:
    return _TIME.search(cell) is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and not is_time(cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark shown by the first cell that can be read in one notation only: `1,5` does, `1,500` does not."""
    for cell in cells:
        if not cell.isdigit() and is_number(cell):
            marks = [mark for mark, notation in _NOTATIONS.items() if notation.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def read_number(cell: str, mark: str | None) -> float:
    """The number in a table with this decimal mark. Raises `ValueError` with the fix."""
    if mark is None and _EITHER_MARK.fullmatch(cell):
        plain = re.sub("[.,]", "", cell)
        raise ValueError(f"this could be {plain} or {int(plain) / 1000:g}; save it with no thousands separator")
    if not is_number(cell):
        raise ValueError("write a plain number" if cell else "the cell is empty; write 0 if that is meant")
    mark = mark or "."
    if not _NOTATIONS[mark].fullmatch(cell):
        raise ValueError(f'write a plain number, with "{mark}" as the decimal mark as in the rest of the file')
    return float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(",", "."))


def read_seconds(cells: list[str], unit_s: float) -> list[float]:
    """A column of numbers (in `unit_s`), clock times or dates as seconds. Raises `ValueError` with the fix."""
    if all(map(is_number, cells)):
        mark = decimal_mark(cells)
        return [read_number(cell, mark) * unit_s for cell in cells]
    if all(map(_CLOCK.fullmatch, cells)):
        return _clock_seconds(cells)
    readings = {reading for form in _date_forms() if (reading := _date_seconds(cells, form))}
    if len(readings) != 1:
        cause = "day and month could be either way round" if readings else "not all of it is in one known form"
        raise ValueError(f"{cause}; write seconds, 08:30:00 or 2025-01-31 08:30:00")
    return list(readings.pop())


def _clock_seconds(cells: list[str]) -> list[float]:
    seconds: list[float] = []
    midnight_s = 0.0
    for cell in cells:
        parts = map(float, cell.replace(",", ".").split(":"))
        of_day_s = sum(part * unit_s for part, unit_s in zip(parts, (3600, 60, 1), strict=False))
        if seconds and midnight_s + of_day_s < seconds[-1] - 43200:
            midnight_s += 86400
        seconds.append(midnight_s + of_day_s)
    return seconds


def _date_forms() -> list[str | None]:
    return [None, *(date + clock for date in _DATE_FORMATS for clock in _CLOCK_FORMATS)]


def _date_seconds(cells: list[str], form: str | None) -> tuple[float, ...]:
    """Seconds since the first cell, read as `form` (ISO 8601 if None); nothing if any cell is in another form."""
    try:
        moments = [datetime.strptime(cell, form) if form else datetime.fromisoformat(cell) for cell in cells]
        return tuple((moment - moments[0]).total_seconds() for moment in moments)
    except (ValueError, TypeError):
        return ()
