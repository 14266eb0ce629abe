"""Operators' changes. Each is timed by the books' own clock, so that of two controllers' the newer can be told."""

from collections.abc import Mapping

from edgesteer_controller.live.storage.checkpoint import BudgetChange, Checkpoint

_PAUSE, _BUDGET, _DRAIN = "pause", "budget", "drain "
_UNDRAINS_KEPT = 256
_TICK_S = 0.001


def set_drained(state: Checkpoint, site: str, drained: bool) -> None:
    (state.drained.add if drained else state.drained.discard)(site)
    _note(state, _DRAIN + site)
    undrains = [key for key in state.changed_s if key.startswith(_DRAIN) and not _value(state, key)]
    for key in sorted(undrains, key=state.changed_s.__getitem__)[:-_UNDRAINS_KEPT]:
        del state.changed_s[key]


def set_paused(state: Checkpoint, paused: bool) -> None:
    state.paused = paused
    _note(state, _PAUSE)


def set_budget(state: Checkpoint, change: BudgetChange | None) -> None:
    state.budget_change = change
    _note(state, _BUDGET)


def take_newer(state: Checkpoint, other: Checkpoint, shift_s: float, same_books: bool) -> None:
    """Take each change of `other` that is newer. `shift_s` turns its times into ours.

    What is in force with no time came from the first release, or from another service. Separate books cannot have
    undone it, so there it is taken too.
    """
    untimed = [] if same_books else [_PAUSE, _BUDGET, *(_DRAIN + s for s in other.drained)]
    for key in untimed:
        if key not in state.changed_s and _value(other, key):
            _copy(state, other, key)
    for key, at_s in shifted(other.changed_s, shift_s).items():
        if at_s > state.changed_s.get(key, -1e18):
            state.changed_s[key] = at_s
            _copy(state, other, key)


def shifted(changed_s: Mapping[str, float], shift_s: float) -> dict[str, float]:
    return {key: min(max(at_s + shift_s, -1e18), 1e18) for key, at_s in changed_s.items()}


def _note(state: Checkpoint, key: str) -> None:
    """A change is newer than any that it replaces, even if the clock lost time in an outage."""
    state.changed_s[key] = max(state.clock_s + state.lag_s, state.changed_s.get(key, 0.0) + _TICK_S)


def _value(state: Checkpoint, key: str) -> object:
    settings = {_PAUSE: state.paused, _BUDGET: state.budget_change}
    return settings[key] if key in settings else key.removeprefix(_DRAIN) in state.drained


def _copy(state: Checkpoint, other: Checkpoint, key: str) -> None:
    if key == _PAUSE:
        state.paused = other.paused
    elif key == _BUDGET:
        state.budget_change = other.budget_change
    elif key.startswith(_DRAIN):
        (state.drained.add if _value(other, key) else state.drained.discard)(key.removeprefix(_DRAIN))
