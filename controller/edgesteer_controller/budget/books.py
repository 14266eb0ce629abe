"""Count spend: in the present period, over all time, and in the paper's virtual queue."""

from msgspec.structs import replace

from edgesteer_controller.budget.history import History
from edgesteer_controller.budget.state import Books

_ROUNDING_SLOTS = 1e-6


def charged(books: Books, cost: float, slots: float, period_slots: float) -> Books:
    """Add `cost`, spread evenly over `slots`. What falls before the start of a new period stays in the old."""
    elapsed_slots, spent = books.elapsed_slots + slots, books.spent + cost
    if slots and elapsed_slots + _ROUNDING_SLOTS >= period_slots:
        elapsed_slots = phase(elapsed_slots, period_slots)
        spent = cost * min(elapsed_slots / slots, 1.0)
    budget = books.budget_per_slot
    backlog = 0.0 if budget is None else max(books.backlog + cost - budget * slots, 0.0)
    return Books(budget, elapsed_slots, spent, backlog, history=books.history.extended(cost, slots, period_slots))


def phase(slots: float, period_slots: float) -> float:
    """How far into a period so many slots reach. A sum of fractions that falls just short of its end has ended it."""
    return max((slots + _ROUNDING_SLOTS) % period_slots - _ROUNDING_SLOTS, 0.0)


def rebudgeted(books: Books, budget_per_slot: float | None, period_slots: float) -> Books:
    """The books under a new budget or period. All that was spent still counts."""
    if books.elapsed_slots >= period_slots:
        elapsed_slots = books.elapsed_slots % period_slots
        books = replace(books, elapsed_slots=elapsed_slots, spent=float(books.history.spent_in(elapsed_slots)))
    return replace(books, budget_per_slot=budget_per_slot)


def upgraded(books: Books) -> Books:
    """The first release kept `spans`, which a lowered budget may have cut below what the period had spent."""
    if books.history.slots or not (books.spans or books.elapsed_slots):
        return books
    spans = History(tuple(slots for slots, _ in books.spans), tuple(cost for _, cost in books.spans))
    ages, spends = spans.edges()
    in_period = float(spans.spent_in(books.elapsed_slots))
    if books.spent > in_period * (1 + 1e-9) or books.elapsed_slots > ages[-1]:
        earlier = float(max(ages[-1] - books.elapsed_slots, 0.0)), float(spends[-1] - in_period)
        spans = History((books.elapsed_slots, earlier[0]), (books.spent, max(earlier[1], 0.0)))
    return replace(books, spans=(), history=spans)
