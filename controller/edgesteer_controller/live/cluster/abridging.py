"""Fits a checkpoint into a lease, by giving up first what a standby needs least."""

from collections.abc import Iterator

from msgspec.structs import replace

from edgesteer_common.protocol.messages import MAX_SENT_BYTES
from edgesteer_controller.live.storage.checkpoint import Checkpoint, pack, summed


def abridged(state: Checkpoint) -> bytes:
    """The fullest form of `state` that fits, for one that does not fit whole."""
    for form in _forms(state):
        if len(packed := pack(form)) <= MAX_SENT_BYTES:
            break
    return packed


def _forms(state: Checkpoint) -> Iterator[Checkpoint]:
    """A standby keeps the marks of old epochs from earlier leases, and learns service times from the reports."""
    state = replace(state, abridged=True, exempt={})
    charged, state.charged = state.charged, {}
    for kept in (4, 2, 1):
        state.summed = {
            site: {epoch: summed(marks) for epoch, marks in list(epochs.items())[-kept:]}
            for site, epochs in charged.items()
        }
        yield state
    state.service_s = {}
    yield state
    while state.summed:  # A site that is left out goes uncharged for the slots of a failover.
        state.summed = dict(list(state.summed.items())[len(state.summed) // 8 + 1 :])
        yield state
    yield replace(state, changed_s={})
