"""Count spend: in the present period, over the last period's worth of slots, and in the paper's virtual queue."""

from itertools import accumulate

from msgspec.structs import replace

from edgesteer_controller.budget.curve import Curve
from edgesteer_controller.budget.state import MAX_SPANS, Books

_ROUNDING_SLOTS = 1e-6


def charged(books: Books, cost: float, slots: float, period_slots: float) -> Books:
    """Add `cost`, spread evenly over `slots`. What falls before the start of a new period stays in the old."""
    elapsed_slots, spent = books.elapsed_slots + slots, books.spent + cost
    if slots and elapsed_slots + _ROUNDING_SLOTS >= period_slots:
        elapsed_slots = max((elapsed_slots + _ROUNDING_SLOTS) % period_slots - _ROUNDING_SLOTS, 0.0)
        spent = cost * min(elapsed_slots / slots, 1.0)
    budget = books.budget_per_slot
    backlog = 0.0 if budget is None else max(books.backlog + cost - budget * slots, 0.0)
    return Books(budget, elapsed_slots, spent, backlog, _trimmed([(slots, cost), *books.spans], period_slots))


def rebudgeted(books: Books, budget_per_slot: float | None, period_slots: float) -> Books:
    """The books under a new budget or period. The period's spend stands; keeping a larger budget earlier is no debt."""
    if books.elapsed_slots >= period_slots:
        elapsed_slots = books.elapsed_slots % period_slots
        books = replace(books, elapsed_slots=elapsed_slots, spent=history(books, 0.0, period_slots).at(elapsed_slots))
    if budget_per_slot is not None and (books.budget_per_slot is None or budget_per_slot < books.budget_per_slot):
        capped = tuple((slots, min(cost, slots * budget_per_slot)) for slots, cost in books.spans)
        books = replace(books, spans=capped)
    return replace(books, budget_per_slot=budget_per_slot)


def history(books: Books, unknown_per_slot: float, period_slots: float) -> Curve:
    """The spend of the last so many slots. Those from before the books began count as `unknown_per_slot` each."""
    ages = [0.0, *accumulate(slots for slots, _ in books.spans)]
    spends = [0.0, *accumulate(cost for _, cost in books.spans)]
    if (unknown_slots := period_slots - ages[-1]) > 0:
        return Curve([*ages, period_slots], [*spends, spends[-1] + unknown_per_slot * unknown_slots])
    return Curve(ages, spends)


def _trimmed(spans: list[tuple[float, float]], period_slots: float) -> tuple[tuple[float, float], ...]:
    """Drop what is over a period old; then, if there are too many, join the two shortest neighbours."""
    ages = list(accumulate(slots for slots, _ in spans))
    spans = spans[: sum(age < period_slots for age in ages) + 1]
    if len(spans) > MAX_SPANS:
        first = min(range(MAX_SPANS), key=lambda index: spans[index][0] + spans[index + 1][0])
        (newer_slots, newer_cost), (older_slots, older_cost) = spans[first : first + 2]
        spans[first : first + 2] = [(newer_slots + older_slots, newer_cost + older_cost)]
    return tuple(spans)
