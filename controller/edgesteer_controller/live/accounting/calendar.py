"""Fixed periods, counted from a date in both directions."""

import math
from calendar import monthrange
from datetime import datetime, timedelta

DAY_S = 86400.0
MONTH_S = 30 * DAY_S


class Calendar:
    """Whole months and whole days follow the clock on the wall in the zone of `start`. Other lengths are exact.

    Times are seconds since 1970. A `start` with no zone is in this machine's.
    """

    def __init__(self, start: datetime, length_s: float) -> None:
        self._start, self._length_s = start, length_s

    def period(self, unix_s: float) -> tuple[float, float]:
        """The start and the end of the period that holds this time."""
        number = self._number(unix_s)
        return self._boundary(number), self._boundary(number + 1)

    def position(self, unix_s: float) -> float:
        """How many periods have passed since the start."""
        start, end = self.period(unix_s)
        return self._number(unix_s) + (unix_s - start) / (end - start)

    def _number(self, unix_s: float) -> int:
        usual_s = self._length_s * (365.2425 / 360 if self._length_s % MONTH_S == 0 else 1)
        number = math.floor((unix_s - self._start.timestamp()) / usual_s)
        while self._boundary(number) > unix_s:
            number -= 1
        while self._boundary(number + 1) <= unix_s:
            number += 1
        return number

    def _boundary(self, number: int) -> float:
        if self._length_s % MONTH_S == 0:
            return _months_later(self._start, number * int(self._length_s / MONTH_S)).timestamp()
        if self._length_s % DAY_S == 0:
            return (self._start + timedelta(seconds=number * self._length_s)).timestamp()
        return self._start.timestamp() + number * self._length_s


def _months_later(start: datetime, months: int) -> datetime:
    """A month that lacks the day, such as the 31st, has its last day in that place."""
    year, month = divmod(start.year * 12 + start.month - 1 + months, 12)
    return start.replace(year=year, month=month + 1, day=min(start.day, monthrange(year, month + 1)[1]))
