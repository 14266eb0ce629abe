"""One slot's problem, and a solver's answer to it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgesteer_common.errors import UserError
from edgesteer_controller.problem import validation

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

MODELS = ("shared", "printed", "queue")
SHARED, PRINTED, QUEUE = range(len(MODELS))


class Infeasible(UserError):
    """The requests of `site`, an index, cannot all reach a server."""

    def __init__(self, message: str, site: int = 0) -> None:
        super().__init__(message)
        self.site = site


class Packed(NamedTuple):
    """A problem as one argument for a compiled kernel. `model` is `SHARED`, `PRINTED` or `QUEUE`."""

    model: int
    requests: Ints
    capacity_hz: Floats
    bandwidth_bps: Floats
    link_cost: Floats
    cycles_per_request: float
    request_bits: float
    energy_factor: float
    v: float
    backlog: float
    rtt_s: Floats
    workers: Ints
    slot_s: float


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """Where should each site's requests be served, for the least `v * delay_s + backlog * cost`?

    Lists and arrays are checked and kept as read-only copies, with the diagonals of the link matrices set to 0.
    `dataclasses.replace` checks and copies only what it changes.
    """

    model: str
    requests: Ints
    capacity_hz: Floats
    bandwidth_bps: Floats
    link_cost: Floats
    cycles_per_request: float
    request_bits: float
    energy_factor: float
    v: float
    backlog: float
    rtt_s: Floats
    workers: Ints
    slot_s: float
    packed: Packed = field(init=False, repr=False)
    lacks_server: bool = field(init=False, repr=False)
    _checked: Packed = field(repr=False)  # `packed` again, in a field that `dataclasses.replace` passes on.

    def __init__(
        self,
        model: str,
        requests: ArrayLike,
        capacity_hz: ArrayLike,
        bandwidth_bps: ArrayLike,
        link_cost: ArrayLike,
        cycles_per_request: float,
        request_bits: float,
        energy_factor: float = 0,
        v: float = 1,
        backlog: float = 0,
        rtt_s: ArrayLike | None = None,
        workers: ArrayLike | None = None,
        slot_s: float = 1.0,
        *,
        _checked: Packed | None = None,
    ) -> None:
        sites = validation.count_sites(requests)

        def array(key: str, value: object) -> Any:
            known: Any = getattr(_checked, key, None)
            return (
                known
                if known is not None and len(known) == sites and value is known
                else validation.array(key, value, sites)
            )

        packed = Packed(
            MODELS.index(validation.choice("model", model, MODELS)),
            array("requests", requests),
            array("capacity_hz", capacity_hz),
            array("bandwidth_bps", bandwidth_bps),
            array("link_cost", link_cost),
            validation.number("cycles_per_request", cycles_per_request),
            validation.number("request_bits", request_bits),
            validation.number("energy_factor", energy_factor),
            validation.number("v", v),
            validation.number("backlog", backlog),
            array("rtt_s", np.zeros((sites, sites)) if rtt_s is None else rtt_s),
            array("workers", np.ones(sites) if workers is None else workers),
            validation.number("slot_s", slot_s),
        )
        vars(self).update(zip(Packed._fields, packed, strict=True), model=MODELS[packed.model], _checked=packed)
        vars(self).update(packed=packed, lacks_server=not packed.capacity_hz.all())

    @property
    def sites(self) -> int:
        return len(self.requests)

    def repriced(self, v: float, backlog: float) -> Self:
        """The same slot at another price, `backlog / v`."""
        prices: dict[str, Any] = {"v": validation.number("v", v), "backlog": validation.number("backlog", backlog)}
        twin = object.__new__(type(self))
        packed = self.packed._replace(**prices)
        vars(twin).update(vars(self), **prices, packed=packed, _checked=packed)
        return twin

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        """Build copies anew, since a pickled array forgets that it was read-only."""
        return type(self), tuple(getattr(self, key) for key in Packed._fields)


@dataclass(slots=True, eq=False)
class Solution:
    """`flows[i, j]` requests go from site `i` to server `j`.

    `lower_bound` comes from the exact solver, `roles` from the heuristics. `hint` is whatever else the solver wants
    back in a warm start.
    """

    flows: Ints
    delay_s: float
    cost: float
    objective: float
    lower_bound: float | None = None
    seconds: float = 0.0
    roles: NDArray[Any] | None = None
    hint: object = field(default=None, repr=False)
