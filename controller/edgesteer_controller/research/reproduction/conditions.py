"""How HH fares as the conditions change: the match of capacity to demand, and the budget."""

from edgesteer_controller.research.reproduction import plots
from edgesteer_controller.research.reproduction.lab import TOLERANCE, Lab, Simulation
from edgesteer_controller.research.reproduction.section import ClaimCheck, Section, falls, power, rises, span
from edgesteer_controller.research.simulation.frontier import hindsight
from edgesteer_controller.research.simulation.generators import MATCHES

_BUDGETS = (10.0, 20.0, 30.0, 40.0, 50.0)

Lines = dict[str, dict[float, float]]


def matches(lab: Lab) -> Section:
    vs = lab.mode.vs
    runs = lab.runs({(match, v): lab.job("hh", v=v, match=match) for match in MATCHES for v in vs})
    delay_ms = {match: {v: 1000 * runs[match, v].mean_delay_s for v in vs} for match in MATCHES}
    cost = {match: {v: runs[match, v].mean_cost for v in vs} for match in MATCHES}
    delay_gaps, cost_gaps = ([lines["low"][v] - lines["high"][v] for v in vs] for lines in (delay_ms, cost))
    return Section(
        "Match levels",
        "HH on five factories. The busiest one has the most capacity at the high level, and the least at the low.",
        [
            plots.lines("Cost at each match level.", ("V", "Mean cost a slot"), cost, log="x"),
            plots.lines("Delay at each match level.", ("V", "Mean delay (ms)"), delay_ms, log="x"),
        ],
        [
            ClaimCheck(
                "A poor match raises both delay and cost",
                min(delay_gaps) > 0 and min(cost_gaps) > 0,
                f"low is above high in delay at {sum(gap > 0 for gap in delay_gaps)} of {len(vs)} values of V, "
                f"and in cost at {sum(gap > 0 for gap in cost_gaps)}",
            ),
            ClaimCheck(
                "The match shows in cost at large V, and in delay at small V",
                cost_gaps[-1] > cost_gaps[0] and delay_gaps[0] > delay_gaps[-1],
                f"as V grows, low less high goes from {span(cost_gaps)} in cost and from {span(delay_gaps, ' ms')}",
            ),
        ],
        ["match", "v", "delay_ms", "cost"],
        [[match, v, delay_ms[match][v], cost[match][v]] for match, v in runs],
    )


def budgets(lab: Lab) -> Section:
    vs = {f"V = {power(v)}": v for v in sorted({*lab.mode.vs[2::2], lab.mode.vs[-1]})}
    bases = {name: lab.job("hh", v=v) for name, v in vs.items()} | {"HH, v = auto": lab.job("hh")}
    runs = lab.runs({(name, budget): job._replace(budget=budget) for name, job in bases.items() for budget in _BUDGETS})
    delay_ms = {name: {budget: 1000 * runs[name, budget].mean_delay_s for budget in _BUDGETS} for name in bases}
    cost = {name: {budget: runs[name, budget].mean_cost for budget in _BUDGETS} for name in bases}
    delay_ms["Hindsight"] = lab.each(_hindsight_ms, {budget: lab.job("exact", budget=budget) for budget in _BUDGETS})
    axis = "Budget a slot"
    return Section(
        "Budgets",
        "HH on five factories, beside the least delay that knowing every slot in advance would allow.",
        [
            plots.lines("Delay against the budget.", (axis, "Mean delay (ms)"), delay_ms),
            plots.lines(
                "Cost against the budget.", (axis, "Mean cost a slot"), cost | {"Budget": {b: b for b in _BUDGETS}}
            ),
        ],
        _budget_findings(vs, delay_ms, cost),
        ["scheme", "budget", "delay_ms", "cost"],
        [
            [name, budget, delays[budget], cost.get(name, {}).get(budget)]
            for name, delays in delay_ms.items()
            for budget in _BUDGETS
        ],
    )


def _hindsight_ms(job: Simulation) -> float:
    return 1000 * hindsight(job.scenario()).delay_s


def _budget_findings(vs: dict[str, float], delay_ms: Lines, cost: Lines) -> list[ClaimCheck]:
    first, *_, last = vs
    costs = list(cost[last].values())
    held = [v for name, v in vs.items() if all(spent <= TOLERANCE * budget for budget, spent in cost[name].items())]
    return [
        ClaimCheck(
            "A looser budget lowers delay and raises cost",
            falls(delay_ms[first].values()) and rises(cost[first].values()),
            f"at {first}, delay goes from {span(delay_ms[first].values(), ' ms')}",
        ),
        ClaimCheck(
            "At very large V the budget hardly matters",
            max(costs) <= 1.1 * min(costs),
            f"at {last}, cost goes from {span(costs)} as the budget goes from {span(_BUDGETS)}",
        ),
        ClaimCheck(
            "Only V < 1e6 holds every budget",
            held == [v for v in vs.values() if v < 1e6],
            f"every budget is held, to 1%, up to V = {power(max(held))}" if held else "no V holds them all",
        ),
    ]
