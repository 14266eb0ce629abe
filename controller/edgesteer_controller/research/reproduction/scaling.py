"""From 5 to 30 factories: delay, cost and running time."""

import time
from statistics import linear_regression, median

import numpy as np

from edgesteer_controller.research.reproduction import plots
from edgesteer_controller.research.reproduction.lab import PAPER_BUDGET, PAPER_V, Lab, Simulation
from edgesteer_controller.research.reproduction.section import ClaimCheck, Section, span
from edgesteer_controller.research.simulation.genetic import GeneticOptions, evolve
from edgesteer_controller.solvers.hh.options import SwarmOptions
from edgesteer_controller.solvers.interface import solve

_LEAD_IN_SLOTS = 300
_RACE_SLOTS = 5
_RACE_GENERATIONS = 20_000
_RACE_MARGIN = 1.005
_SH_RACE = "SH, to HH's result"

Lines = dict[str, dict[int, float]]


def scaling(lab: Lab) -> Section:
    swarm = SwarmOptions()
    generations = swarm.particles * swarm.iterations * swarm.improvisations // GeneticOptions().population
    schemes = {"HH": "hh", "IL": "il", "Exact": "exact", "SH": f"sh:generations={generations}", "DRL": lab.mode.drl}
    policies = {name: policy for name, policy in schemes.items() if policy}
    base = lab.job("exact", v=PAPER_V, slots=lab.mode.scaling_slots)
    lead_ins = lab.runs({sites: base._replace(sites=sites, slots=_LEAD_IN_SLOTS) for sites in lab.mode.fleets})
    fleets = {sites: base._replace(sites=sites, backlog=run.backlog[-50:].mean()) for sites, run in lead_ins.items()}
    runs = lab.runs(
        {
            (name, sites): job._replace(policy=policy)
            for name, policy in policies.items()
            for sites, job in fleets.items()
        }
    )
    delay_ms = {name: {sites: 1000 * runs[name, sites].mean_delay_s for sites in fleets} for name in policies}
    cost = {name: {sites: runs[name, sites].mean_cost for sites in fleets} for name in policies}
    time_ms = {
        name: {sites: 1000 * float(np.median(runs[name, sites].seconds)) for sites in fleets} for name in policies
    }
    time_ms[_SH_RACE] = lab.each(_race_ms, fleets)
    budgets = {"Budget": {sites: PAPER_BUDGET * sites / 5 for sites in fleets}}
    return Section(
        "Scaling",
        f"{base.slots} slots at V = 1e8, with a budget of {PAPER_BUDGET:g} for every five factories. Each run starts "
        "from the backlog at which the exact solver settles, so that short runs compare fairly. SH tries as many "
        f"plans as HH's limits allow; a second timing lets it run until it is within 0.5% of HH's objective, or for "
        f"{_RACE_GENERATIONS:,} generations. Times are medians, which leave DRL's training out.",
        [
            plots.lines("Delay against fleet size.", ("Factories", "Mean delay (ms)"), delay_ms),
            plots.lines("Cost against fleet size.", ("Factories", "Mean cost a slot"), cost | budgets),
            plots.lines(
                "Running time against fleet size.", ("Factories", "Processor time a slot (ms)"), time_ms, log="y"
            ),
        ],
        _findings(delay_ms, time_ms) + (_drl_findings(delay_ms, cost, time_ms) if "DRL" in policies else []),
        ["scheme", "sites", "delay_ms", "cost", "time_ms"],
        [
            [name, sites, delay_ms.get(name, {}).get(sites), cost.get(name, {}).get(sites), times[sites]]
            for name, times in time_ms.items()
            for sites in fleets
        ],
    )


def _race_ms(job: Simulation) -> float:
    """SH's median time to come close to HH in the first slots."""
    scenario = job.scenario()
    evolve(scenario.fleet, GeneticOptions(generations=1), job.seed)
    times_ms = []
    for slot in range(scenario.slots)[:_RACE_SLOTS]:
        problem = scenario.problem(slot).repriced(PAPER_V, job.backlog)
        target = _RACE_MARGIN * solve(problem, "hh", seed=job.seed).objective
        started = time.process_time()
        evolve(problem, GeneticOptions(generations=_RACE_GENERATIONS), job.seed + slot, target)
        times_ms.append(1000 * (time.process_time() - started))
    return median(times_ms)


def _trend(by_sites: dict[int, float]) -> float:
    """The fitted slope. Each size draws its own links, so single steps go either way."""
    return linear_regression(list(by_sites), list(by_sites.values())).slope


def _findings(delay_ms: Lines, time_ms: Lines) -> list[ClaimCheck]:
    hh, il, sh = (list(time_ms[name].values()) for name in ("HH", "IL", _SH_RACE))
    return [
        ClaimCheck(
            "With more factories, the delay of HH, IL and SH falls",
            all(_trend(delay_ms[name]) < 0 for name in ("HH", "IL", "SH")),
            "; ".join(f"{name} {span(delay_ms[name].values(), ' ms')}" for name in ("HH", "IL", "SH")),
        ),
        ClaimCheck(
            "HH is always quicker than SH, for the same result",
            all(ours < theirs for ours, theirs in zip(hh, sh, strict=True)),
            f"HH {span(hh, ' ms')}; SH {span(sh, ' ms')}",
        ),
        ClaimCheck(
            "IL's running time grows less than HH's",
            il[-1] - il[0] < hh[-1] - hh[0],
            f"IL {span(il, ' ms')}; the exact solver {span(time_ms['Exact'].values(), ' ms')}",
        ),
    ]


def _drl_findings(delay_ms: Lines, cost: Lines, time_ms: Lines) -> list[ClaimCheck]:
    small, large = min(cost["DRL"]), max(cost["DRL"])
    return [
        ClaimCheck(
            "DRL's delay rises in large fleets, and is the worst",
            delay_ms["DRL"][large]
            > max(delay_ms["DRL"][small], *(delay_ms[name][large] for name in ("HH", "IL", "SH"))),
            f"DRL {span(delay_ms['DRL'].values(), ' ms')}",
        ),
        ClaimCheck(
            "DRL always costs more than HH",
            all(cost["DRL"][sites] > hh for sites, hh in cost["HH"].items()),
            f"DRL {span(cost['DRL'].values())}; HH {span(cost['HH'].values())}",
        ),
        ClaimCheck(
            "DRL always decides quickest",
            all(drl < time_ms[name][sites] for sites, drl in time_ms["DRL"].items() for name in ("HH", "IL", "SH")),
            f"DRL {span(time_ms['DRL'].values(), ' ms')}, without its training",
        ),
    ]
