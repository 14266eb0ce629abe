"""Local moves within fixed roles. Each keeps a feasible plan feasible, and lowers its objective.

Coarse moves seed the harmony memory; fine moves and swaps finish the best harmony.
"""

from typing import NamedTuple

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem import Floats, Ints
from edgesteer_controller.solvers.hh.chance import Dice, uniform
from edgesteer_controller.solvers.hh.terms import Terms, at_server, link_change

_LEAST_GAIN = 1e-11
_SWAP_PARTNERS = 24


class Draft(NamedTuple):
    """A plan under work. Row `r` is site `sources[r]`; `flows[r, c]` goes to `sinks[c]`, and the rest stays home.

    `loads` is by site. `saves` and `adds` are scratch: what a batch less or more at each server is worth.
    """

    sources: Ints
    sinks: Ints
    flows: Ints
    loads: Ints
    saves: Floats
    adds: Floats


@step
def count_loads(terms: Terms, draft: Draft) -> None:
    """Bring `loads` in line with `flows`. A source that sends too much has a negative load."""
    for site in range(len(draft.loads)):
        draft.loads[site] = terms.problem.requests[site]
    for row in range(len(draft.sources)):
        for column in range(len(draft.sinks)):
            draft.loads[draft.sources[row]] -= draft.flows[row, column]
            draft.loads[draft.sinks[column]] += draft.flows[row, column]


@kernel
def descend(terms: Terms, draft: Draft, batch: int, last_batch: int, dice: Dice) -> None:
    """Let sources take turns to move `batch` requests until none gains, and halve it down to `last_batch`."""
    count_loads(terms, draft)
    rows = len(draft.sources)
    while batch >= last_batch:
        for site in range(len(draft.loads)):
            _price_server(terms, draft, site, batch)
        for _ in range(16 + 2 * len(draft.sinks)):
            first, moves = int(uniform(dice) * rows), 0
            for turn in range(rows):
                moves += _move_batch(terms, draft, (first + turn) % rows, batch)
            if not moves:
                break
        batch >>= 1


@step
def _price_server(terms: Terms, draft: Draft, server: int, batch: int) -> None:
    load = draft.loads[server]
    draft.saves[server], draft.adds[server] = -np.inf, np.inf
    if terms.problem.capacity_hz[server] > 0:
        now = at_server(terms, server, load)
        draft.adds[server] = at_server(terms, server, load + batch) - now
        if load >= batch:
            draft.saves[server] = now - at_server(terms, server, load - batch)


@step
def _move_batch(terms: Terms, draft: Draft, row: int, batch: int) -> int:
    """Move a batch of one source's requests from their dearest server to the cheapest. Column -1 is home."""
    site = draft.sources[row]
    giver = taker = -1
    most, least = draft.saves[site], draft.adds[site]
    for column in range(len(draft.sinks)):
        server, flow = draft.sinks[column], draft.flows[row, column]
        adds = draft.adds[server] + link_change(terms, site, server, flow, batch)
        if adds < least and flow + batch <= terms.limit[site, server]:
            taker, least = column, adds
        if flow >= batch:
            saves = draft.saves[server] - link_change(terms, site, server, flow, -batch)
            if saves > most:
                giver, most = column, saves
    if giver == taker or not most - least > _LEAST_GAIN * abs(most):
        return 0
    _shift(terms, draft, row, giver, -batch)
    _shift(terms, draft, row, taker, batch)
    return 1


@step
def _shift(terms: Terms, draft: Draft, row: int, column: int, extra: int) -> None:
    server = draft.sources[row]
    if column >= 0:
        server = draft.sinks[column]
        draft.flows[row, column] += extra
    draft.loads[server] += extra
    _price_server(terms, draft, server, abs(extra))


@kernel
def swap_sinks(terms: Terms, draft: Draft, dice: Dice) -> int:
    """Let pairs of sources trade sinks where their links gain, which changes no load. Returns how many did."""
    rows, swaps = len(draft.sources), 0
    first = int(uniform(dice) * rows)
    for turn in range(min(rows - 1, _SWAP_PARTNERS)):
        for row in range(rows):
            swaps += _swap(terms, draft, row, (row + 1 + (first + turn) % (rows - 1)) % rows)
    return swaps


@step
def _swap(terms: Terms, draft: Draft, one: int, other: int) -> int:
    left, left_gain, left_room, left_bend = _best_handover(terms, draft, one, other)
    right, right_gain, right_room, right_bend = _best_handover(terms, draft, other, one)
    gain, bend = left_gain + right_gain, left_bend + right_bend
    if left == right or not gain > _LEAST_GAIN * abs(left_gain):
        return 0
    amount = min(left_room, right_room)
    if gain < 2 * bend * (amount - 1):
        amount = 1 + int(gain / (2 * bend))
    draft.flows[one, left] -= amount
    draft.flows[other, left] += amount
    draft.flows[other, right] -= amount
    draft.flows[one, right] += amount
    return 1


@step
def _best_handover(terms: Terms, draft: Draft, giver: int, taker: int) -> tuple[int, float, int, float]:
    """The sink where `taker` best replaces `giver`: its column, the first request's gain, the room and the bend."""
    old, new = draft.sources[giver], draft.sources[taker]
    best = (-1, -np.inf, 0, 0.0)
    for column in range(len(draft.sinks)):
        server, given, taken = draft.sinks[column], draft.flows[giver, column], draft.flows[taker, column]
        if given and taken < terms.limit[new, server]:
            gain = -link_change(terms, old, server, given, -1) - link_change(terms, new, server, taken, 1)
            if gain > best[1]:
                room = min(given, terms.limit[new, server] - taken)
                best = (column, gain, room, terms.square[old, server] + terms.square[new, server])
    return best
