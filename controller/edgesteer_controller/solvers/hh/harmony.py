"""The flows for given roles: harmony search with a penalty (Algorithm 2), then repair and polish."""

import math
import time
from typing import NamedTuple

import numpy as np

from edgesteer_controller.problem import Ints, Problem, Solution
from edgesteer_controller.solvers.hh.chance import dice_of
from edgesteer_controller.solvers.hh.descent import Draft, descend, swap_sinks
from edgesteer_controller.solvers.hh.imbalance import imbalance_of
from edgesteer_controller.solvers.hh.improvise import Memory, improvise, penalised, repair
from edgesteer_controller.solvers.hh.options import HarmonyOptions
from edgesteer_controller.solvers.hh.roles import SINK, SOURCE, Roles
from edgesteer_controller.solvers.hh.terms import energy_at_one, terms_of

_LINKS_BETWEEN_CLOCK_READINGS = 200_000
_SEED_HALVINGS = 3


class Candidate(NamedTuple):
    objective: float
    flows: Ints


class HarmonySearch:
    """Searches one problem, for any number of role assignments, until its deadline."""

    def __init__(self, problem: Problem, options: HarmonyOptions, seed: int, deadline_s: float | None) -> None:
        self._ends_at = math.inf if deadline_s is None else time.perf_counter() + deadline_s
        self.terms = terms_of(problem)
        self.imbalance = imbalance_of(self.terms)
        self.random = np.random.default_rng(seed % 2**64)
        self._dice = dice_of(self.random)
        self._options = options
        self._requests = problem.requests
        self._first_batch = 1 << max(int(problem.requests.max()).bit_length() - 1, 0)
        self._has_energy = problem.energy_factor * problem.backlog > 0
        self._bounds = self._link_bounds()

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() >= self._ends_at

    def best_flows(self, roles: Roles, guide: Ints | None = None) -> Candidate:
        """A feasible plan for repaired `roles`. What those roles allow of `guide`, a flow matrix, joins the memory."""
        sources, sinks = np.flatnonzero(roles == SOURCE), np.flatnonzero(roles == SINK)
        flows = np.zeros((len(sources), len(sinks)), np.int64)
        draft = Draft(sources, sinks, flows, self._requests.copy(), np.empty(len(roles)), np.empty(len(roles)))
        links = sources[:, None], sinks
        if flows.size:
            memory = self._first_memory(draft, self._bounds[links], None if guide is None else guide[links])
            self._improvise(draft, memory)
            self._finish(draft, memory)
        objective = penalised(self.terms, draft, 0.0)
        plan = np.zeros(self._bounds.shape, np.int64)
        plan[links] = flows
        np.fill_diagonal(plan, self._requests - plan.sum(axis=1))
        return Candidate(objective, plan)

    def rescaled(self, last: Solution | None) -> Ints | None:
        """The last slot's shares, applied to this slot's requests."""
        if last is None:
            return None
        shares = last.flows / np.maximum(last.flows.sum(axis=1, keepdims=True), 1)
        return np.asarray(np.clip(np.rint(shares * self._requests[:, None]), 0, self.terms.limit), np.int64)

    def _link_bounds(self) -> Ints:
        """The paper's UB: past it, a link's own term outweighs all that its source can save in delay."""
        terms, imbalance = self.terms, self.imbalance
        if self._has_energy and self._requests.min() == 0:
            return terms.limit
        relief = imbalance.relief + energy_at_one(terms) / np.maximum(self._requests, 1) ** 2.0
        with np.errstate(all="ignore"):
            useful = (relief[:, None] - imbalance.burden - terms.linear) / (2 * terms.square) + 1
        return np.asarray(np.fmin(np.maximum(useful, 0), terms.limit), np.int64)

    def _first_memory(self, draft: Draft, bounds: Ints, guide: Ints | None) -> Memory:
        """The least forwarding that is feasible, the guide, and seeded or random harmonies for the rest."""
        repair(self.terms, draft)
        least = draft.flows.copy()
        harmonies, scores = [least], [penalised(self.terms, draft, 0.0)]
        penalty = self._options.penalty * scores[0] / max(self._requests.sum(), 1)
        for place in range(1, self._options.memory_size):
            if self.out_of_time:
                break
            if place == 1 and guide is not None:
                draft.flows[:] = guide
                repair(self.terms, draft)
            elif self._options.seeding == "random":
                draft.flows[:] = self.random.integers(bounds + 1)
            else:
                self._seed(draft, least, empty_some=self._has_energy and place % 2 == 0)
            harmonies.append(draft.flows.copy())
            scores.append(penalised(self.terms, draft, penalty))
        return Memory(np.array(harmonies), np.array(scores), bounds, penalty)

    def _seed(self, draft: Draft, least: Ints, empty_some: bool) -> None:
        """Even out the load in large batches. An empty server uses no energy, which small moves never find out."""
        draft.flows[:] = least
        if empty_some:
            rows = np.flatnonzero(self.random.random(len(draft.sources)) < 0.5)
            columns = self.random.integers(len(draft.sinks), size=len(rows))
            draft.flows[rows, columns] = self.terms.limit[draft.sources[rows], draft.sinks[columns]]
            repair(self.terms, draft)
        descend(self.terms, draft, self._first_batch, max(self._first_batch >> _SEED_HALVINGS, 1), self._dice)

    def _improvise(self, draft: Draft, memory: Memory) -> None:
        options, links = self._options, max(np.count_nonzero(memory.bounds), 4)
        rates = (
            1 - 0.5 / links if options.memory_rate is None else options.memory_rate,
            1.5 / links if options.pitch_rate is None else options.pitch_rate,
            options.step_width,
        )
        batch = max(_LINKS_BETWEEN_CLOCK_READINGS // (draft.flows.size + 100), 1)
        for done in range(0, options.improvisations, batch):
            if self.out_of_time:
                break
            improvise(self.terms, draft, memory, rates, min(batch, options.improvisations - done), self._dice)

    def _finish(self, draft: Draft, memory: Memory) -> None:
        """Repair and polish the best harmony."""
        draft.flows[:] = memory.harmonies[memory.scores.argmin()]
        repair(self.terms, draft)
        for _ in range(self._options.polish_rounds):
            if self.out_of_time:
                break
            descend(self.terms, draft, self._first_batch, 1, self._dice)
            if not swap_sinks(self.terms, draft, self._dice):
                break
