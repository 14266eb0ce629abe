"""Branch and bound on which servers stay empty, which matters only with the energy term.

A branch fixes some servers as open or closed. Guesses at the rest are solved as flows, which gives plans; the site
prices of `dual`, improved by subgradient steps, give bounds. The branch with the lowest bound is taken first.
"""

import heapq
import itertools
import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgesteer_controller.problem.data import Floats, Ints, Packed, Problem
from edgesteer_controller.problem.model import first_stranded, score
from edgesteer_controller.solvers.exact.dual import CLOSED, FREE, OPEN, server_values
from edgesteer_controller.solvers.exact.flow import GAP, Flow, solve_flow
from edgesteer_controller.solvers.exact.network import build_network
from edgesteer_controller.solvers.exact.proof import ROUNDING

Flags = NDArray[np.bool_]
_FIRST_STEPS, _LATER_STEPS = 300, 30
_PATIENCE = 5  # Steps with no better bound before they are shortened.
_STEPS_BETWEEN_GUESSES = 15


class _Dual(NamedTuple):
    bound: float
    prices: Floats
    values: Floats
    unserved: Floats


class _Branch(NamedTuple):
    bound: float
    number: int
    states: Ints
    prices: Floats


class Tree:
    """Starts from the flow with every server open. `flows` is always the best plan so far."""

    def __init__(self, problem: Problem, root: Flow, stop_at: float) -> None:
        self._problem, self._stop_at = problem, stop_at
        self._network = build_network(problem.packed)
        self._numbers = itertools.count()
        self._node_prices = root.prices
        self._settled_bound = math.inf
        self.flows, self._objective = root.flows, score(problem.packed, root.flows)[2]
        reachable = self._network[0]["workers"][problem.sites : -1] > 0
        self._guesses = {np.packbits(reachable).tobytes(): root.open_bound}
        prices = root.prices[: problem.sites]
        self._fresh_prices: Floats | None = None if root.bound > 0 else np.zeros(problem.sites)  # Worth one try.
        self._queue = [_Branch(root.bound, next(self._numbers), np.where(reachable, FREE, CLOSED), prices)]

    def explore(self) -> float:
        """Search until the best plan is proved or time runs out, and return a lower bound."""
        while self._queue and not self._is_hopeless(self._queue[0].bound):
            self._expand(heapq.heappop(self._queue))
            if self._is_late():
                break
        return min(self._settled_bound, self._queue[0].bound if self._queue else math.inf)

    def _is_late(self) -> bool:
        return time.perf_counter() >= self._stop_at

    def _is_hopeless(self, bound: float) -> bool:
        return bound >= self._objective * (1 - GAP)

    def _settle(self, bound: float) -> None:
        self._settled_bound = min(self._settled_bound, bound)

    def _expand(self, branch: _Branch) -> None:
        if not (branch.states == FREE).any():
            self._settle(max(branch.bound, self._guess(branch.states == OPEN)))
            return
        dual, openness = self._ascend(branch)
        bound = max(branch.bound, dual.bound)
        if self._is_hopeless(bound):
            self._settle(bound)
            return
        for states in self._split(self._fix(branch.states, dual), dual, openness):
            if self._is_feasible(states != CLOSED):
                heapq.heappush(self._queue, _Branch(bound, -next(self._numbers), states, dual.prices))

    def _fix(self, states: Ints, dual: _Dual) -> Ints:
        """Decide the servers for which the other choice would lift the bound past the best plan."""
        other_bounds = dual.bound + np.abs(dual.values)
        decided = (states == FREE) & (other_bounds >= self._objective * (1 - GAP))
        self._settle(other_bounds[decided].min(initial=math.inf))
        return np.where(decided, np.where(dual.values < 0, OPEN, CLOSED), states)

    def _split(self, states: Ints, dual: _Dual, openness: Floats) -> list[Ints]:
        """Both choices for the free server that the steps were least sure of."""
        free = np.flatnonzero(states == FREE)
        if not len(free):
            return [states]
        server = free[np.lexsort((np.abs(dual.values[free]), np.abs(openness[free] - 0.5)))[0]]
        return [np.where(np.arange(len(states)) == server, state, states) for state in (CLOSED, OPEN)]

    def _dual(self, prices: Floats, states: Ints) -> _Dual:
        values, unserved = server_values(*self._network, prices, states)
        pay = prices * self._problem.requests
        bound = pay.sum() + values[(states == OPEN) | (values < 0)].sum() - ROUNDING * np.abs(pay).sum()
        return _Dual(float(bound), prices, values, unserved)

    def _ascend(self, branch: _Branch) -> tuple[_Dual, Floats]:
        """The best prices that a few steps find, and the share of recent steps in which each server opened."""
        states = branch.states
        best = dual = self._dual(branch.prices, states)
        direction, openness = dual.unserved, (dual.values < 0).astype(np.float64)
        stride, stalled = 1.0, 0
        for turn in range(_LATER_STEPS if branch.number else _FIRST_STEPS):
            if turn % _STEPS_BETWEEN_GUESSES == 1:
                self._guess((states == OPEN) | (openness >= 0.5))
            if self._fresh_prices is not None and not self._is_hopeless(best.bound):
                dual, self._fresh_prices = self._dual(self._fresh_prices, states), None
                if dual.bound > best.bound:
                    best, direction, stride = dual, dual.unserved, 1.0
            length = float(direction @ direction)
            if self._is_hopeless(best.bound) or self._is_late() or length == 0 or stride < 1e-3:
                break
            dual = self._dual(best.prices + stride * (self._objective - best.bound) / length * direction, states)
            turned = dual.unserved - direction
            blend = float(np.clip(-(direction @ turned) / (turned @ turned + 1e-30), 0.03, 0.3))
            direction, openness = direction + blend * turned, openness + blend * ((dual.values < 0) - openness)
            if dual.bound > best.bound:
                best, stride, stalled = dual, min(1.3 * stride, 2.0), 0
            elif (stalled := stalled + 1) % _PATIENCE == 0:
                stride *= 0.6
        if not self._is_hopeless(best.bound):
            self._guess((states == OPEN) | (best.values < 0))
        return best, openness

    def _is_feasible(self, is_open: Flags) -> bool:
        return first_stranded(self._with_only(is_open))[0] < 0

    def _with_only(self, is_open: Flags) -> Packed:
        capacity_hz = self._problem.capacity_hz * is_open
        capacity_hz.flags.writeable = False
        return self._problem.packed._replace(capacity_hz=capacity_hz)

    def _guess(self, is_open: Flags) -> float:
        """Try the plan with just these servers, and return a lower bound for plans that use all of them."""
        key = np.packbits(is_open).tobytes()
        if key in self._guesses:
            return self._guesses[key]
        if not self._is_feasible(is_open):
            return math.inf
        flow = solve_flow(self._with_only(is_open), self._node_prices, self._stop_at)
        if flow.objective < math.inf and (objective := score(self._problem.packed, flow.flows)[2]) < self._objective:
            self.flows, self._objective, self._node_prices = flow.flows, objective, flow.prices
            self._fresh_prices = flow.prices[: self._problem.sites]
        self._guesses[key] = flow.open_bound
        return flow.open_bound
