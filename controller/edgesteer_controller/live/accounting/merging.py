"""Makes one checkpoint of two, so that neither's spend nor its newer changes by an operator are lost.

Merging in any order, or twice, comes to the same forwards and the same changes.
"""

from typing import NamedTuple

from msgspec.structs import replace

from edgesteer_controller.budget.history import History
from edgesteer_controller.live.accounting import changes, ledger
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.storage.checkpoint import Checkpoint

_SAME_AGE_S = 1.0  # more than a lease takes to arrive, so that two controllers never each think their books the older


class Dated(NamedTuple):
    """A checkpoint, and the time of its last charge by this controller's clock."""

    state: Checkpoint
    at: float

    @property
    def began_at(self) -> float:
        return self.at - self.state.clock_s


def merged(leader: Dated, other: Dated, links: Links, period_s: float) -> Dated:
    """Both are used up. What is learned rather than counted, and what is equally new in both, is the leader's."""
    main, rest = (other, leader) if _is_fuller(other, leader) else (leader, other)
    state = replace(leader.state, books_id=main.state.books_id)
    state.changed_s = changes.shifted(leader.state.changed_s, _shift_s(leader, main))
    changes.take_newer(state, other.state, _shift_s(other, main), leader.state.books_id == other.state.books_id)
    missed = ledger.absorb(main.state, rest.state, links)
    if main is leader and not any(missed):
        return Dated(state, leader.at)
    at = max(main.at, rest.at)
    past = _history(main, at, state.slot_s, period_s).plus(
        _history(rest, at, state.slot_s, period_s), missed.cost, period_s / state.slot_s
    )
    state.pacer = replace(state.pacer, books=replace(state.pacer.books, history=past))
    state.charged, state.exempt, state.abridged = main.state.charged, main.state.exempt, main.state.abridged
    state.tallies, state.clock_s = main.state.tallies, main.state.clock_s + at - main.at
    state.unix_s = main.state.unix_s and main.state.unix_s + at - main.at
    state.total_spend = min(main.state.total_spend + missed.cost, 1e18)
    state.total_forwards = min(main.state.total_forwards + missed.requests, 2**62)
    return Dated(state, at)


def has_news(state: Checkpoint, leader: Checkpoint) -> bool:
    """Whether a standby's merged `state` holds anything that the `leader` of its lease should be told."""
    newer = any(at_s > leader.changed_s.get(key, -1e18) for key, at_s in state.changed_s.items())
    return newer or state.books_id != leader.books_id or state.total_forwards > leader.total_forwards


def _is_fuller(other: Dated, leader: Dated) -> bool:
    """Whether to add the leader's spend to the other's books, and not the reverse: old marks may have been dropped."""
    if other.state.books_id == leader.state.books_id:
        return other.state.total_forwards > leader.state.total_forwards
    return bool(other.state.charged) and other.began_at < leader.began_at - _SAME_AGE_S


def _shift_s(source: Dated, to: Dated) -> float:
    return 0.0 if source.state.books_id == to.state.books_id else source.began_at - to.began_at


def _history(dated: Dated, at: float, slot_s: float, period_s: float) -> History:
    history = dated.state.pacer.books.history.rescaled(dated.state.slot_s / slot_s)
    return history.extended(0.0, (at - dated.at) / slot_s, period_s / slot_s)
