"""The discrete particle swarm over roles (Algorithm 3). Particles are compared by objective, not by its inverse."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from edgesteer_common.settings import convert
from edgesteer_controller.problem import Floats, Ints, Problem, Solution
from edgesteer_controller.solvers.hh.harmony import Candidate, HarmonySearch
from edgesteer_controller.solvers.hh.options import SwarmOptions
from edgesteer_controller.solvers.hh.roles import ISOLATED, SINK, SOURCE, Roles, repair_roles, roles_of
from edgesteer_controller.solvers.interface import Found

_LEAST_PROGRESS = 1e-5


def search(
    problem: Problem, *, seed: int, deadline_s: float | None, warm_start: Solution | None, options: Mapping[str, Any]
) -> Found:
    settings = convert(dict(options), SwarmOptions, "hh options") if options else SwarmOptions()
    harmony = HarmonySearch(problem, settings, seed, deadline_s)
    flows = Swarm(harmony, settings, harmony.rescaled(warm_start)).fly()
    return Found(flows, roles=roles_of(flows))


class Swarm:
    def __init__(self, harmony: HarmonySearch, options: SwarmOptions, last_flows: Ints | None) -> None:
        self._harmony = harmony
        self._options = options
        self._random = harmony.random
        self._positions = first_positions(harmony, options, last_flows)
        self._velocities = self._random.uniform(-1, 1, self._positions.shape)
        self._own_best = self._positions.copy()
        self._own_objectives = np.full(options.particles, math.inf)
        self._last_flows = last_flows
        self._best: Candidate | None = None

    def fly(self) -> Ints:
        """The best flows found before the iterations, the patience or the time run out."""
        stalled, record = 0, math.inf
        for _ in range(self._options.iterations):
            for particle in range(self._options.particles):
                best = self._visit(particle)
                if self._harmony.out_of_time:
                    return best.flows
            stalled = 0 if best.objective < record * (1 - _LEAST_PROGRESS) else stalled + 1
            record = best.objective
            if stalled >= self._options.patience:
                break
        return best.flows

    def _visit(self, particle: int) -> Candidate:
        """Score a particle where it is, move it on, and return the best candidate so far."""
        roles = self._positions[particle] = repair_roles(self._harmony.terms, self._positions[particle])
        found = self._harmony.best_flows(roles, self._last_flows if self._best is None else self._best.flows)
        if found.objective < self._own_objectives[particle]:
            self._own_best[particle], self._own_objectives[particle] = roles, found.objective
        if self._best is None or found.objective < self._best.objective:
            self._best = found
        velocity = self._accelerate(particle)
        if self._options.position_rule == "printed":
            self._positions[particle] = printed_move(roles, velocity, self._random)
        else:
            self._positions[particle] = guided_move(roles, velocity, roles_of(found.flows) == ISOLATED, self._random)
        return self._best

    def _accelerate(self, particle: int) -> Floats:
        options, position = self._options, self._positions[particle]
        own, swarm = self._random.random((2, len(position)))
        velocity: Floats = self._velocities[particle]
        velocity *= options.inertia
        velocity += options.own_pull * own * (self._own_best[particle] - position)
        velocity += options.swarm_pull * swarm * (self._own_best[self._own_objectives.argmin()] - position)
        return velocity


def first_positions(harmony: HarmonySearch, options: SwarmOptions, last_flows: Ints | None) -> Roles:
    """Sites over their even load as sources; the last slot's roles; then the most pressed few, or many, as sources."""
    imbalance, random = harmony.imbalance, harmony.random
    shape = options.particles, len(imbalance.even)
    if options.seeding == "random":
        return random.integers(3, size=shape, dtype=np.int8)
    ranks = np.argsort(np.argsort(-imbalance.burden))
    counts = (np.arange(options.particles) + random.random(options.particles)) / options.particles * shape[1]
    positions = np.where(ranks < counts[:, None], SOURCE, SINK).astype(np.int8)
    positions[0] = np.where(harmony.terms.problem.requests > imbalance.even, SOURCE, SINK)
    if last_flows is not None and options.particles > 1:
        last_roles = roles_of(last_flows)
        positions[1] = np.where(last_roles == ISOLATED, positions[0], last_roles)
    return positions


def printed_move(roles: Roles, velocity: Floats, random: np.random.Generator) -> Roles:
    """The paper's rule: with the chance sigmoid(velocity), one half at rest, a site takes one of its other roles."""
    changes = random.random(len(roles)) < (1 + np.tanh(velocity / 2)) / 2
    return np.asarray((roles + changes * random.integers(1, 3, len(roles))) % 3, np.int8)


def guided_move(roles: Roles, velocity: Floats, idle: "np.ndarray", random: np.random.Generator) -> Roles:
    """A role steps the way of its velocity, with the chance |tanh(velocity)|, which is none at rest.

    Sites whose role carried no flow, and about one other, are drawn anew as a source or a sink.
    """
    pull, redraw, coin = random.random((3, len(roles)))
    moved = np.clip(roles + np.sign(velocity) * (pull < np.abs(np.tanh(velocity))), SOURCE, ISOLATED)
    fresh = np.where(coin < 0.5, SOURCE, SINK)
    return np.where(idle | (redraw < 1.5 / len(roles)), fresh, moved).astype(np.int8)
