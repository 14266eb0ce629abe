"""Which period it is, and what that period has spent. No period is granted twice, however often it is entered."""

from datetime import datetime
from typing import NamedTuple

from edgesteer_controller.budget.books import phase
from edgesteer_controller.live.accounting.calendar import Calendar
from edgesteer_controller.live.storage.checkpoint import MAX_TALLIES, Checkpoint, Tally

_LIKELY_UNIX_S = (1.735e9, 7.2e9)  # 2025 to 2198; a clock that has not been set shows 1970 or 2000
_TALLIES_OF_ONE_LENGTH = 3  # a clock that steps over a boundary and back visits both neighbours at most


class Period(NamedTuple):
    """`paid_s` is the time that the budget's rate is counted for: a budget for a month is the same in every month."""

    name: str
    elapsed_s: float
    length_s: float
    paid_s: float
    fixed: bool

    @property
    def terms(self) -> tuple[float, float, bool]:
        return self.length_s, self.paid_s, self.fixed


def is_likely(unix_s: float) -> bool:
    return _LIKELY_UNIX_S[0] <= unix_s <= _LIKELY_UNIX_S[1]


def counted_period(clock_s: float, period_s: float) -> Period:
    """Where periods roll, those that are shown are counted off from the books' first slot."""
    elapsed_s = phase(clock_s, period_s)
    return Period(f"#{round((clock_s - elapsed_s) / period_s)}", elapsed_s, period_s, period_s, fixed=False)


def calendar_period(unix_s: float, first: datetime, period_s: float, budget_span_s: float) -> Period:
    start, end = Calendar(first, period_s).period(unix_s)
    spans = Calendar(first, budget_span_s)
    paid_s = round((spans.position(end) - spans.position(start)) * budget_span_s, 3)
    return Period(f"{start:.3f}", unix_s - start, round(end - start, 3), paid_s, fixed=True)


def spent_in(period: Period, period_s: float, state: Checkpoint) -> float:
    """What the period has spent by now, which is noted in `state`."""
    same_length = [each for each in state.tallies if each.length_s == period_s]
    tally = next((each for each in same_length if each.name == period.name), None)
    if tally and (tally is state.tallies[-1] or state.clock_s - tally.clock_s <= period.elapsed_s):
        spent = tally.spent + max(state.total_spend - tally.total_spend, 0.0)
    else:
        since_its_start = float(state.pacer.books.history.spent_in(period.elapsed_s / state.slot_s))
        spent = since_its_start + (tally.spent if tally else 0.0)
    dropped = [tally] if tally else same_length[: 1 - _TALLIES_OF_ONE_LENGTH]
    state.tallies = [each for each in state.tallies if each not in dropped][1 - MAX_TALLIES :]
    state.tallies.append(Tally(period.name, period_s, min(spent, 1e18), state.clock_s, state.total_spend))
    return spent
