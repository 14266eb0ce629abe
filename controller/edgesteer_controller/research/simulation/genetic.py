"""The paper's SH baseline: a genetic algorithm whose genes are the whole matrix of flows.

Every individual is feasible: crossover swaps whole rows, and a mutation moves requests within one row.
"""

from typing import Annotated

import msgspec
import numpy as np

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem.data import Floats, Ints, Packed, Problem, Solution
from edgesteer_controller.problem.model import link_limit, score
from edgesteer_controller.research.simulation.shares import local_plan, scored


class GeneticOptions(msgspec.Struct, frozen=True):
    population: Annotated[int, msgspec.Meta(ge=2, le=500)] = 20
    generations: Annotated[int, msgspec.Meta(ge=1, le=10**6)] = 300


def evolve(problem: Problem, options: GeneticOptions, seed: int, target: float = 0.0) -> Solution:
    """The best plan of the last generation, or of the first whose objective is down to `target`."""
    start = local_plan(problem).flows
    return scored(
        problem, _evolve(problem.packed, start, options.population, options.generations, seed % 2**32, target)
    )


@kernel
def _evolve(problem: Packed, start: Ints, size: int, generations: int, seed: int, target: float) -> Ints:
    """Steady state: each child takes the place of the worst individual, if it is better and no twin."""
    np.random.seed(seed)
    population = np.empty((size, len(start), len(start)), np.int64)
    objectives = np.empty(size)
    for index in range(size):
        _cross(start, start, population[index])
        for _ in range(index * len(start) // 4):
            _mutate(problem, population[index])
        objectives[index] = score(problem, population[index])[2]
    child = start.copy()
    for _ in range(generations * size):
        _cross(population[_tournament(objectives)], population[_tournament(objectives)], child)
        _mutate(problem, child)
        while np.random.random() < 0.5:
            _mutate(problem, child)
        objective = score(problem, child)[2]
        place = _place_for(objectives, objective)
        if place >= 0:
            _cross(child, child, population[place])
            objectives[place] = objective
        if objective <= target:
            break
    best: Ints = population[np.argmin(objectives)].copy()
    return best


@step
def _tournament(objectives: Floats) -> int:
    one, other = _below(len(objectives)), _below(len(objectives))
    return one if objectives[one] < objectives[other] else other


@step
def _place_for(objectives: Floats, objective: float) -> int:
    worst = 0
    for index in range(len(objectives)):
        if objectives[index] == objective:
            return -1
        if objectives[index] > objectives[worst]:
            worst = index
    return worst if objective < objectives[worst] else -1


@step
def _cross(mother: Ints, father: Ints, child: Ints) -> None:
    for site in range(len(child)):
        from_mother = np.random.random() < 0.5
        for server in range(len(child)):
            child[site, server] = mother[site, server] if from_mother else father[site, server]


@step
def _mutate(problem: Packed, flows: Ints) -> None:
    """Move some of a site's requests from a server that has any to another. Small moves are the likeliest."""
    sites = len(flows)
    site, source = _below(sites), _below(sites)
    if problem.requests[site] == 0:
        return
    while flows[site, source] == 0:
        source = (source + 1) % sites
    server = site if source != site and np.random.random() < 0.3 else _below(sites)
    moved = int((2.0 * flows[site, source]) ** np.random.random())
    moved = min(moved, flows[site, source], link_limit(problem, site, server) - flows[site, server])
    flows[site, source] -= moved
    flows[site, server] += moved


@step
def _below(count: int) -> int:
    return int(np.random.random() * count)
