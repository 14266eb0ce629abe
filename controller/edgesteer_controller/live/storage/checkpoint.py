"""All that must outlast a controller, for one service. The store holds it, and each lease carries it to standbys."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from edgesteer_common.protocol.messages import Amount, Count, Id, Label, Span
from edgesteer_controller.budget import PacerState
from edgesteer_controller.budget.books import upgraded

FORMAT_VERSION = 1
MAX_TALLIES = 16

Marks = dict[Id, tuple[Count, Count]]
"""By peer: the requests and bytes that have been charged. Under the site's own id: their sum over all peers."""


class BudgetChange(Struct):
    """An operator's budget. It lapses when the one in the settings, `replaces`, is edited.

    `span_s` is the unit in which it was written.
    """

    per_s: Amount | None
    period_s: Span
    replaces: tuple[Amount | None, Span]
    span_s: Span = 1.0


class Tally(Struct, array_like=True):
    """What one period had spent when it was last the present one, and the books' clock and total spend then."""

    name: Label
    length_s: Span
    spent: Amount
    clock_s: Amount
    total_spend: Amount


class Checkpoint(Struct, kw_only=True):
    """New fields have defaults, so that the first release and this one read each other's checkpoints.

    Checkpoints with one `books_id` stem from the same first slot. `clock_s` runs from that slot to the last charge,
    and `lag_s` from there to the packing. `changed_s` has the clock's time at each change by an operator.
    `unix_s` is the time of day at the last charge, if known. `exempt` has, by site and epoch, the cost and requests
    of the site's first report. An `abridged` checkpoint lacks some old marks.
    """

    version: int = FORMAT_VERSION
    name: Label
    term: Count = 0
    seq: Count = 0
    slot_s: Span = 1.0
    pacer: PacerState = msgspec.field(default_factory=PacerState)
    total_spend: Amount = 0.0
    total_forwards: Count = 0
    charged: dict[Id, dict[Id, Marks]] = {}  # by site, then by run of its proxy
    service_s: dict[Id, Annotated[float, Meta(gt=0, le=1e9)]] = {}
    bytes_per_forward: Amount = 0.0
    paused: bool = False
    drained: set[Id] = set()
    budget_change: BudgetChange | None = None
    books_id: Id | None = None
    clock_s: Amount = 0.0
    lag_s: Amount = 0.0
    changed_s: dict[Annotated[str, Meta(max_length=100)], Annotated[float, Meta(ge=-1e18, le=1e18)]] = {}
    tallies: Annotated[list[Tally], Meta(max_length=MAX_TALLIES)] = []
    unix_s: Amount | None = None
    exempt: dict[Id, dict[Id, tuple[Amount, Count]]] = {}
    abridged: bool = False
    summed: dict[Id, dict[Id, tuple[Count, Count]]] = {}  # `charged` in an abridged lease; empty once unpacked


class _CheckpointHeader(Struct):
    version: int


class NewerFormat(ValueError):
    """Written by a later release."""


def pack(checkpoint: Checkpoint) -> bytes:
    return msgspec.msgpack.encode(checkpoint)


def unpack(data: bytes) -> Checkpoint:
    """Raises `ValueError` for anything but a checkpoint that this release understands."""
    try:
        if (version := msgspec.msgpack.decode(data, type=_CheckpointHeader).version) > FORMAT_VERSION:
            raise NewerFormat(f"it has format {version}, and this release reads {FORMAT_VERSION}")
        state = msgspec.msgpack.decode(data, type=Checkpoint)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    for site, epochs in state.summed.items():
        state.charged[site] = {epoch: {site: sums} for epoch, sums in epochs.items()}
    state.summed = {}
    return state if state.books_id else _upgraded(state)


def _upgraded(state: Checkpoint) -> Checkpoint:
    """The first release knew no start of its books, so their clock starts with its present period."""
    state.pacer = replace(state.pacer, books=upgraded(state.pacer.books))
    state.clock_s = min(state.pacer.books.elapsed_slots * state.slot_s, 1e18)
    return state


def summed(marks: Marks) -> tuple[int, int]:
    requests, size_bytes = map(sum, zip((0, 0), *marks.values(), strict=True))
    return min(requests, 2**62), min(size_bytes, 2**62)
