"""The kernels of harmony search (Algorithm 2): the penalised objective, improvisation and repair."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem.data import Floats, Ints, Packed
from edgesteer_controller.problem.model import server_term
from edgesteer_controller.solvers.hh.draft import LIMIT, Draft, count_loads, link_change

Dice = NDArray[np.uint64]
Rates = tuple[float, float, float]


class Memory(NamedTuple):
    """`harmonies[h]` are flows as in a `Draft`, and `scores[h]` their penalised objective. New ones keep to `bounds`.

    `penalty` is the paper's 1 / mu: the price of each request too many or too few that a source sends.
    """

    harmonies: Ints
    scores: Floats
    bounds: Ints
    penalty: float


@kernel
def penalised(problem: Packed, weight: float, draft: Draft, penalty: float) -> float:
    """The objective of the draft's flows, plus `penalty` for each request that breaks a source's sum."""
    count_loads(problem.requests, draft)
    total = 0.0
    for row in range(len(draft.sources)):
        for column in range(len(draft.sinks)):
            total += link_change(draft.links, row, column, 0, draft.flows[row, column])
    for site in range(len(draft.loads)):
        load = draft.loads[site]
        if load < 0 or problem.capacity_hz[site] == 0:
            total += penalty * abs(load)
        else:
            total += server_term(problem, weight, site, load)
    return total


@kernel
def improvise(
    problem: Packed, weight: float, draft: Draft, memory: Memory, rates: Rates, times: int, dice: Dice
) -> None:
    """Compose `times` harmonies; each replaces the worst in memory if it is better. `rates` are HMCR, PAR and SW."""
    for _ in range(times):
        _compose(draft.flows, memory, rates, dice)
        _remember(draft.flows, memory, penalised(problem, weight, draft, memory.penalty))


@step
def _compose(flows: Ints, memory: Memory, rates: Rates, dice: Dice) -> None:
    memory_rate, pitch_rate, step_width = rates
    for row in range(flows.shape[0]):
        for column in range(flows.shape[1]):
            bound, flow = memory.bounds[row, column], 0
            if bound:
                if _uniform(dice) < memory_rate:
                    flow = memory.harmonies[int(_uniform(dice) * len(memory.scores)), row, column]
                else:
                    flow = int(_uniform(dice) * (bound + 1))
                if _uniform(dice) < pitch_rate:
                    pitch = 1 + int(_uniform(dice) * step_width * bound)
                    flow += pitch if _uniform(dice) < 0.5 else -pitch
            flows[row, column] = max(min(flow, bound), 0)


@step
def _remember(flows: Ints, memory: Memory, score: float) -> None:
    worst = 0
    for harmony in range(len(memory.scores)):
        if memory.scores[harmony] > memory.scores[worst]:
            worst = harmony
    if score < memory.scores[worst]:
        memory.scores[worst] = score
        for row in range(flows.shape[0]):
            for column in range(flows.shape[1]):
                memory.harmonies[worst, row, column] = flows[row, column]


@step
def _uniform(dice: Dice) -> float:
    """SplitMix64, in [0, 1). A NumPy generator takes longer to pass into a kernel than a small search takes."""
    bits = dice[0] = dice[0] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64(bits >> np.uint64(11)) * 2.0**-53)


@kernel
def repair(links: Floats, flows: Ints, least: Ints, most: Ints) -> None:
    """Bring each row's sum between `least` and `most`, with as few changes as can be. Its links must have the room.

    A source that sends too much takes requests back from its dearest links. One that sends too little fills its
    cheapest.
    """
    for row in range(flows.shape[0]):
        sent = 0
        for column in range(flows.shape[1]):
            sent += flows[row, column]
        wanted = min(max(sent, least[row]), most[row]) - sent
        while wanted:
            wanted -= _mend_link(links, flows, row, wanted)


@step
def _mend_link(links: Floats, flows: Ints, row: int, wanted: int) -> int:
    """Add up to `wanted` requests, a negative number to take some away, on the link that suits best."""
    best, least, change = 0, 0.0, 0
    for column in range(flows.shape[1]):
        flow = flows[row, column]
        extra = max(min(wanted, int(links[row, column, LIMIT]) - flow), -flow)
        if extra:
            each = link_change(links, row, column, flow, extra) / abs(extra)
            if not change or each < least:
                best, least, change = column, each, extra
    flows[row, best] += change
    return change
