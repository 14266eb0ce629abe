"""Figures as people read them."""

_SPANS = (("day", 86400), ("h", 3600), ("min", 60), ("s", 1))


def amount(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{amount(1000 * seconds)} ms"


def bit_rate(rate_bps: float) -> str:
    return f"{amount(rate_bps / 1e6)} Mbit/s"


def duration(seconds: float) -> str:
    unit, size = next(((unit, size) for unit, size in _SPANS if seconds >= 2 * size or seconds == size), _SPANS[-1])
    return f"{amount(seconds / size)} {unit}{'s' * (unit == 'day' and seconds != size)}"


def budget_terms(per_s: float | None, period_s: float) -> str:
    if per_s is None:
        return "no budget"
    return f"a budget of {amount(per_s * period_s)} in {duration(period_s)} ({amount(per_s)}/s)"


def listed(names: list[str], most: int = 3) -> str:
    if len(names) > most + 1:
        names = [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
