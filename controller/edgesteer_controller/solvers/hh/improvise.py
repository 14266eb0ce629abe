"""The kernels of harmony search (Algorithm 2): the penalised objective, improvisation and repair."""

from typing import NamedTuple

from edgesteer_controller.compiled import kernel, step
from edgesteer_controller.problem import Floats, Ints
from edgesteer_controller.solvers.hh.chance import Dice, uniform
from edgesteer_controller.solvers.hh.descent import Draft, count_loads
from edgesteer_controller.solvers.hh.terms import Terms, at_server, link_change


class Memory(NamedTuple):
    """`harmonies[h]` are flows as in a `Draft`, each between 0 and `bounds`; `scores[h]` is their penalised objective.

    `penalty` is the paper's 1 / mu: the price of each request too many or too few that a source sends.
    """

    harmonies: Ints
    scores: Floats
    bounds: Ints
    penalty: float


@kernel
def penalised(terms: Terms, draft: Draft, penalty: float) -> float:
    """The objective of the draft's flows, plus `penalty` for each request that breaks a source's sum."""
    count_loads(terms, draft)
    total = 0.0
    for row in range(len(draft.sources)):
        for column in range(len(draft.sinks)):
            total += link_change(terms, draft.sources[row], draft.sinks[column], 0, draft.flows[row, column])
    for site in range(len(draft.loads)):
        load = draft.loads[site]
        if load < 0 or terms.problem.capacity_hz[site] == 0:
            total += penalty * abs(load)
        else:
            total += at_server(terms, site, load)
    return total


@kernel
def improvise(
    terms: Terms, draft: Draft, memory: Memory, rates: tuple[float, float, float], times: int, dice: Dice
) -> None:
    """Compose `times` harmonies; each replaces the worst in memory if it is better. `rates` are HMCR, PAR and SW."""
    for _ in range(times):
        _compose(draft, memory, rates, dice)
        score = penalised(terms, draft, memory.penalty)
        worst = 0
        for harmony in range(len(memory.scores)):
            worst = harmony if memory.scores[harmony] > memory.scores[worst] else worst
        if score < memory.scores[worst]:
            memory.scores[worst] = score
            for row in range(len(draft.sources)):
                for column in range(len(draft.sinks)):
                    memory.harmonies[worst, row, column] = draft.flows[row, column]


@step
def _compose(draft: Draft, memory: Memory, rates: tuple[float, float, float], dice: Dice) -> None:
    memory_rate, pitch_rate, step_width = rates
    size = len(memory.scores)
    for row in range(len(draft.sources)):
        for column in range(len(draft.sinks)):
            bound, flow = memory.bounds[row, column], 0
            if bound:
                if uniform(dice) < memory_rate:
                    flow = memory.harmonies[int(uniform(dice) * size), row, column]
                else:
                    flow = int(uniform(dice) * (bound + 1))
                if uniform(dice) < pitch_rate:
                    pitch = 1 + int(uniform(dice) * step_width * bound)
                    flow += pitch if uniform(dice) < 0.5 else -pitch
            draft.flows[row, column] = max(min(flow, bound), 0)


@kernel
def repair(terms: Terms, draft: Draft) -> None:
    """Make flows that are within their links' limits feasible, with as few changes as can be.

    A source that sends too much takes requests back from its dearest links. One without capacity that sends too
    little fills its cheapest. The roles must leave it enough room.
    """
    count_loads(terms, draft)
    for row in range(len(draft.sources)):
        site = draft.sources[row]
        kept = draft.loads[site]
        while kept < 0 or (kept > 0 and terms.problem.capacity_hz[site] == 0):
            kept -= _mend_link(terms, draft, row, kept)


@step
def _mend_link(terms: Terms, draft: Draft, row: int, wanted: int) -> int:
    """Add up to `wanted` requests, a negative number to take some away, on the link that suits best."""
    site = draft.sources[row]
    best, least, change = 0, 0.0, 0
    for column in range(len(draft.sinks)):
        server, flow = draft.sinks[column], draft.flows[row, column]
        extra = max(min(wanted, terms.limit[site, server] - flow), -flow)
        if extra:
            each = link_change(terms, site, server, flow, extra) / abs(extra)
            if not change or each < least:
                best, least, change = column, each, extra
    draft.flows[row, best] += change
    return change
