"""Local moves within fixed roles. Each keeps a feasible plan feasible, and lowers its objective.

Coarse moves seed the harmony memory; fine moves and swaps finish the best harmony.
"""

import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem.data import Floats, Ints, Packed
from edgesteer_controller.problem.model import server_term
from edgesteer_controller.solvers.hh.draft import LIMIT, SQUARE, Draft, count_loads, link_change
from edgesteer_controller.solvers.hh.terms import Objective

_SAVES, _ADDS = range(2)
_HOME = -1
_LEAST_GAIN = 1e-11
_SWAP_PARTNERS = 24


def descend(terms: Objective, draft: Draft, first_batch: int, last_batch: int, first_row: int) -> None:
    """Let sources take turns to move a batch of requests until none gains; then halve it, down to `last_batch`."""
    _descend(terms.problem, terms.weight, draft, np.empty((len(draft.loads), 2)), first_batch, last_batch, first_row)


def margins(terms: Objective, loads: Ints) -> tuple[Floats, Floats]:
    """What one request less saves at each server, and what one more adds."""
    prices = np.empty((len(loads), 2))
    _price_servers(terms.problem, terms.weight, loads, prices, 1, 0, len(loads))
    return prices[:, _SAVES], prices[:, _ADDS]


@kernel
def _descend(problem: Packed, weight: float, draft: Draft, prices: Floats, batch: int, last: int, turn: int) -> None:
    count_loads(problem.requests, draft)
    rows, loads = len(draft.sources), draft.loads
    first = int(np.int64(0))  # Numba would compile `_price_servers` a second time for a literal.
    while batch >= last:
        _price_servers(problem, weight, loads, prices, batch, first, len(loads))
        still, turns_left = 0, rows * (16 + 2 * len(draft.sinks))
        while still < rows and turns_left:
            turn, turns_left, still = (turn + 1) % rows, turns_left - 1, still + 1
            giver, taker = _move_batch(draft, prices, turn, batch)
            if giver != taker:
                _price_servers(problem, weight, loads, prices, batch, giver, giver + 1)
                _price_servers(problem, weight, loads, prices, batch, taker, taker + 1)
                still = 0
        batch >>= 1


@kernel
def _price_servers(
    problem: Packed, weight: float, loads: Ints, prices: Floats, batch: int, start: int, end: int
) -> None:
    for server in range(start, end):
        load, saves, adds = loads[server], -np.inf, np.inf
        if problem.capacity_hz[server] > 0:
            now = server_term(problem, weight, server, load)
            adds = server_term(problem, weight, server, load + batch) - now
            if load >= batch:
                saves = now - server_term(problem, weight, server, load - batch)
        prices[server, _SAVES], prices[server, _ADDS] = saves, adds


@step
def _move_batch(draft: Draft, prices: Floats, row: int, batch: int) -> tuple[int, int]:
    """Move a batch of one source's requests from their dearest server to the cheapest, if it gains. Returns both."""
    sources, sinks, links, flows, loads = draft
    giver = taker = sources[row]
    giver_column = taker_column = _HOME
    most, least = prices[giver, _SAVES], prices[taker, _ADDS]
    for column in range(len(sinks)):
        server, flow = sinks[column], flows[row, column]
        adds = prices[server, _ADDS] + link_change(links, row, column, flow, batch)
        if adds < least and flow + batch <= links[row, column, LIMIT]:
            taker, taker_column, least = server, column, adds
        if flow >= batch:
            saves = prices[server, _SAVES] - link_change(links, row, column, flow, -batch)
            if saves > most:
                giver, giver_column, most = server, column, saves
    if not most - least > _LEAST_GAIN * abs(most):
        return giver, giver
    loads[giver] -= batch
    loads[taker] += batch
    if giver_column != _HOME:
        flows[row, giver_column] -= batch
    if taker_column != _HOME:
        flows[row, taker_column] += batch
    return giver, taker


@kernel
def swap_sinks(links: Floats, flows: Ints, first_partner: int) -> int:
    """Let pairs of sources trade sinks where their links gain, which changes no load. Returns how many did."""
    rows, swaps = len(flows), 0
    for partner in range(first_partner, first_partner + min(rows - 1, _SWAP_PARTNERS)):
        for row in range(rows):
            swaps += _swap(links, flows, row, (row + 1 + partner % (rows - 1)) % rows)
    return swaps


@step
def _swap(links: Floats, flows: Ints, one: int, other: int) -> int:
    left, left_gain, left_room, left_bend = _best_handover(links, flows, one, other)
    right, right_gain, right_room, right_bend = _best_handover(links, flows, other, one)
    gain, bend = left_gain + right_gain, left_bend + right_bend
    if left == right or not gain > _LEAST_GAIN * abs(left_gain):
        return 0
    amount = min(left_room, right_room)
    if gain < 2 * bend * (amount - 1):
        amount = 1 + int(gain / (2 * bend))
    flows[one, left] -= amount
    flows[other, left] += amount
    flows[other, right] -= amount
    flows[one, right] += amount
    return 1


@step
def _best_handover(links: Floats, flows: Ints, giver: int, taker: int) -> tuple[int, float, int, float]:
    """The sink where `taker` best replaces `giver`: its column, the first request's gain, the room and the bend."""
    best, most = 0, -np.inf
    for column in range(flows.shape[1]):
        given, taken = flows[giver, column], flows[taker, column]
        if given and taken < links[taker, column, LIMIT]:
            gain = -link_change(links, giver, column, given, -1) - link_change(links, taker, column, taken, 1)
            if gain > most:
                best, most = column, gain
    room = min(flows[giver, best], int(links[taker, best, LIMIT]) - flows[taker, best])
    return best, most, room, links[giver, best, SQUARE] + links[taker, best, SQUARE]
