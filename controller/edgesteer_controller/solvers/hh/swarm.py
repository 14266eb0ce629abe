"""The discrete particle swarm over roles (Algorithm 3). Particles are compared by objective, not by its inverse."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgesteer_common.config.settings import convert
from edgesteer_controller.problem.data import Floats, Ints, Problem, Solution
from edgesteer_controller.solvers.hh.harmony import HarmonySearch
from edgesteer_controller.solvers.hh.options import SwarmOptions
from edgesteer_controller.solvers.hh.roles import ISOLATED, SINK, SOURCE, Roles, repair_roles, roles_of
from edgesteer_controller.solvers.interface import Found

Flags = NDArray[np.bool_]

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
        self._scored: dict[bytes, tuple[float, Flags]] = {}
        self._best_objective = math.inf
        self._best_flows = np.diag(harmony.terms.problem.requests) if last_flows is None else last_flows

    def fly(self) -> Ints:
        """The best flows found before the iterations, the patience or the time run out."""
        stalled = 0
        for _ in range(self._options.iterations):
            record = self._best_objective
            for particle in range(self._options.particles):
                self._visit(particle)
                if self._harmony.out_of_time:
                    return self._best_flows
            stalled = 0 if self._best_objective < record * (1 - _LEAST_PROGRESS) else stalled + 1
            if stalled >= self._options.patience:
                break
        return self._best_flows

    def _visit(self, particle: int) -> None:
        """Score a particle where it is, and move it on."""
        roles = self._positions[particle] = repair_roles(self._harmony.terms, self._positions[particle])
        objective, idle = self._score(roles)
        if objective < self._own_objectives[particle]:
            self._own_best[particle], self._own_objectives[particle] = roles, objective
        velocity = self._accelerate(particle)
        if self._options.position_rule == "printed":
            self._positions[particle] = printed_move(roles, velocity, self._random)
        else:
            self._positions[particle] = guided_move(roles, velocity, idle, self._random)

    def _score(self, roles: Roles) -> tuple[float, Flags]:
        """The objective that harmony search reaches with these roles, and the sites that it leaves isolated."""
        if (key := roles.tobytes()) not in self._scored:
            found = self._harmony.best_flows(roles, self._best_flows)
            self._scored[key] = found.objective, roles_of(found.flows) == ISOLATED
            if len(self._scored) == 1 or found.objective < self._best_objective:
                self._best_objective, self._best_flows = found
        return self._scored[key]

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


def guided_move(roles: Roles, velocity: Floats, idle: Flags, random: np.random.Generator) -> Roles:
    """A role steps the way of its velocity, with the chance |tanh(velocity)|, which is none at rest.

    Sites whose role carried no flow, and about one other, are drawn anew as a source or a sink.
    """
    pull, redraw, coin = random.random((3, len(roles)))
    moved = np.clip(roles + np.sign(velocity) * (pull < np.abs(np.tanh(velocity))), SOURCE, ISOLATED)
    fresh = np.where(coin < 0.5, SOURCE, SINK)
    return np.where(idle | (redraw < 1.5 / len(roles)), fresh, moved).astype(np.int8)
