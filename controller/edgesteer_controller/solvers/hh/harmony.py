"""The flows for given roles: harmony search with a penalty (Algorithm 2), then repair and polish."""

import math
import time
from typing import NamedTuple

import numpy as np

from edgesteer_controller.problem.data import Ints, Problem, Solution
from edgesteer_controller.problem.validation import refuse
from edgesteer_controller.solvers.hh.descent import descend, swap_sinks
from edgesteer_controller.solvers.hh.draft import LIMIT, Draft, empty_draft
from edgesteer_controller.solvers.hh.imbalance import imbalance_of
from edgesteer_controller.solvers.hh.improvise import Memory, improvise, penalised, repair
from edgesteer_controller.solvers.hh.options import HarmonyOptions
from edgesteer_controller.solvers.hh.roles import Roles
from edgesteer_controller.solvers.hh.terms import energy_at_one, terms_of

_LINKS_BETWEEN_CLOCK_READINGS = 200_000
_SEED_HALVINGS = 3
_MAX_MEMORY_LINKS = 50_000_000


class Candidate(NamedTuple):
    objective: float
    flows: Ints


class HarmonySearch:
    """Searches one problem, for any number of role assignments, until its deadline."""

    def __init__(self, problem: Problem, options: HarmonyOptions, seed: int, deadline_s: float | None) -> None:
        if options.memory_size > (most := _MAX_MEMORY_LINKS * 4 // problem.sites**2):
            refuse("memory_size", options.memory_size, f"write {most} or less for a fleet of {problem.sites} sites")
        self._ends_at = math.inf if deadline_s is None else time.perf_counter() + deadline_s
        self._explores_until = self._ends_at
        self.terms = terms_of(problem)
        self.imbalance = imbalance_of(self.terms)
        self.random = np.random.default_rng(seed % 2**64)
        self._dice = self.random.integers(2**63, size=1, dtype=np.uint64)
        self._options = options
        self._requests = problem.requests
        self._must_send = np.where(problem.capacity_hz > 0, 0, problem.requests)
        self._first_batch = 1 << max(int(problem.requests.max()).bit_length() - 1, 0)
        self._has_energy = problem.energy_factor * problem.backlog > 0
        self._bounds = self._link_bounds()

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() >= self._ends_at

    @property
    def _must_finish(self) -> bool:
        return time.perf_counter() >= self._explores_until

    def best_flows(self, roles: Roles, guide: Ints | None = None) -> Candidate:
        """A feasible plan for repaired `roles`. What those roles allow of `guide`, a flow matrix, joins the memory."""
        self._explores_until = (time.perf_counter() + self._ends_at) / 2  # The polish needs the other half.
        draft = empty_draft(self.terms, roles)
        links = draft.sources[:, None], draft.sinks
        if draft.flows.size:
            memory = self._first_memory(draft, self._bounds[links], None if guide is None else guide[links])
            self._improvise(draft, memory)
            self._finish(draft, memory)
        plan = np.diag(self._requests)
        plan[links] = draft.flows
        plan[draft.sources, draft.sources] -= draft.flows.sum(axis=1)
        return Candidate(self._score(draft), plan)

    def rescaled(self, last: Solution | None) -> Ints | None:
        """The last slot's shares, applied to this slot's requests."""
        if last is None:
            return None
        shares = last.flows / np.maximum(last.flows.sum(axis=1, keepdims=True), 1)
        return np.asarray(np.clip(np.rint(shares * self._requests[:, None]), 0, self.terms.limit), np.int64)

    def _link_bounds(self) -> Ints:
        """The paper's UB: about where a link's own term outweighs all that its source can save."""
        terms, imbalance = self.terms, self.imbalance
        if self._has_energy and self._requests.min() == 0:
            return terms.limit
        relief = imbalance.relief + energy_at_one(terms) / np.maximum(self._requests, 1) ** 2.0
        with np.errstate(all="ignore"):
            useful = (relief[:, None] - imbalance.burden - terms.linear) / (2 * terms.square) + 1
        return np.asarray(np.fmin(np.maximum(useful, 0), terms.limit), np.int64)

    def _first_memory(self, draft: Draft, bounds: Ints, guide: Ints | None) -> Memory:
        """The least forwarding that is feasible, the guide, and seeded or random harmonies for the rest.

        However late it is, a memory with room for them gets the guide and one seeded harmony.
        """
        self._repair(draft)
        least = draft.flows.copy()
        harmonies, scores = [least], [self._score(draft)]
        penalty = self._options.penalty * scores[0] / max(int(self._requests.sum()), 1)
        for place in range(1, self._options.memory_size):
            if place > 1 + (guide is not None) and self._must_finish:
                break
            if place == 1 and guide is not None:
                draft.flows[:] = guide
                self._repair(draft)
            elif self._options.seeding == "random":
                draft.flows[:] = self.random.integers(bounds + 1)
            else:
                self._seed(draft, least, empty_some=self._has_energy and place > 2)
            harmonies.append(draft.flows.copy())
            scores.append(self._score(draft, penalty))
        return Memory(np.array(harmonies), np.array(scores), bounds, penalty)

    def _seed(self, draft: Draft, least: Ints, empty_some: bool) -> None:
        """Even out the load in large batches. An empty server uses no energy, which small moves never find out."""
        draft.flows[:] = least
        if empty_some:
            rows = np.flatnonzero(self.random.random(len(draft.sources)) < 0.5)
            columns = self.random.integers(len(draft.sinks), size=len(rows))
            draft.flows[rows, columns] = draft.links[rows, columns, LIMIT]
            self._repair(draft)
        self._descend(draft, max(self._first_batch >> _SEED_HALVINGS, 1))

    def _improvise(self, draft: Draft, memory: Memory) -> None:
        options, links = self._options, max(int(np.count_nonzero(memory.bounds)), 4)
        rates = (
            1 - 0.5 / links if options.memory_rate is None else options.memory_rate,
            1.5 / links if options.pitch_rate is None else options.pitch_rate,
            options.step_width,
        )
        at_once = max(_LINKS_BETWEEN_CLOCK_READINGS // (draft.flows.size + 100), 1)
        for done in range(0, options.improvisations, at_once):
            if self._must_finish:
                break
            times = min(at_once, options.improvisations - done)
            improvise(self.terms.problem, self.terms.weight, draft, memory, rates, times, self._dice)

    def _finish(self, draft: Draft, memory: Memory) -> None:
        """Repair and polish the best harmony."""
        draft.flows[:] = memory.harmonies[memory.scores.argmin()]
        self._repair(draft)
        for _ in range(self._options.polish_rounds):
            self._descend(draft, 1)
            if self.out_of_time or not swap_sinks(draft.links, draft.flows, self._any_row(draft)):
                break

    def _descend(self, draft: Draft, last_batch: int) -> None:
        """Coarse flows can saturate a site, so the first few halvings run however late it is: all, on a small fleet."""
        halvings = max(_LINKS_BETWEEN_CLOCK_READINGS // draft.flows.size, 1)
        batch = self._first_batch
        while batch >= last_batch:
            descend(self.terms, draft, batch, max(batch >> halvings - 1, last_batch), self._any_row(draft))
            batch = 0 if self.out_of_time else batch >> halvings

    def _score(self, draft: Draft, penalty: float = 0.0) -> float:
        return penalised(self.terms.problem, self.terms.weight, draft, penalty)

    def _repair(self, draft: Draft) -> None:
        repair(draft.links, draft.flows, self._must_send[draft.sources], self._requests[draft.sources])

    def _any_row(self, draft: Draft) -> int:
        return int(self.random.random() * len(draft.sources))
