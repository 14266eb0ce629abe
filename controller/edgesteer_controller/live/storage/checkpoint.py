"""All that must outlast a controller, for one service. The store holds it, and each lease carries it to standbys."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from edgesteer_common.protocol.messages import Amount, Count, Id, Label, Span
from edgesteer_controller.budget import PacerState

FORMAT_VERSION = 1

Marks = dict[Id, tuple[Count, Count]]
"""By peer: the requests and bytes that have been charged."""


class BudgetChange(Struct):
    """An operator's budget. It lapses when the one in the settings, `replaces`, is edited."""

    per_s: Amount | None
    period_s: Span
    replaces: tuple[Amount | None, Span]


class Checkpoint(Struct, kw_only=True):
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
        return msgspec.msgpack.decode(data, type=Checkpoint)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
