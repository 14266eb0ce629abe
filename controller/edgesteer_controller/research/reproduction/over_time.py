"""Cost, backlog and delay from slot to slot, for several V."""

import numpy as np

from edgesteer_controller.research.reproduction import plots
from edgesteer_controller.research.reproduction.lab import PAPER_BUDGET, Lab
from edgesteer_controller.research.reproduction.section import ClaimCheck, Section, power, span
from edgesteer_controller.research.simulation.runner import Run


def over_time(lab: Lab) -> Section:
    by_v = lab.runs({v: lab.job("hh", v=v) for v in lab.mode.vs})
    runs = {f"V = {power(v)}": run for v, run in by_v.items()} | lab.runs({"HH, v = auto": lab.job("hh")})
    drawn = {name: runs[name] for name in [*list(runs)[1:-1:2], "HH, v = auto"]}
    slots = np.arange(1, lab.mode.slots + 1)
    costs = {name: plots.by_slot(run.cost) for name, run in drawn.items()}
    means = {name: plots.by_slot(run.cost.cumsum() / slots) for name, run in drawn.items()}
    backlogs = {name: plots.by_slot(1 + run.backlog) for name, run in drawn.items()}
    delays = {name.removeprefix("V = ").removeprefix("HH, v = "): 1000 * run.delay_s for name, run in runs.items()}
    return Section(
        "Over time",
        "HH on five factories. The paper's rule starts with no backlog, so a large V overspends until it has one.",
        [
            plots.lines("Cost in each slot.", ("Slot", "Cost"), costs),
            plots.lines("Mean cost so far.", ("Slot", "Mean cost so far"), means, {"Budget": PAPER_BUDGET}),
            plots.lines("The virtual queue.", ("Slot", "1 + backlog"), backlogs, log="y"),
            plots.boxes("The spread of delay over slots.", ("V", "Delay (ms)"), delays),
        ],
        _findings(by_v),
        ["scheme", "slot", "cost", "backlog", "delay_ms"],
        [
            [name, slot + 1, *values]
            for name, run in runs.items()
            for slot, values in enumerate(np.column_stack([run.cost, run.backlog, 1000 * run.delay_s]).tolist())
        ],
    )


def _findings(runs: dict[float, Run]) -> list[ClaimCheck]:
    settled = [v for v, run in runs.items() if run.cost[-(len(run.cost) // 4 + 1) :].mean() <= 1.05 * PAPER_BUDGET]
    backlog = max(float(np.median(run.backlog)) for v, run in runs.items() if v < 1e8)
    medians = [1000 * float(np.median(run.delay_s)) for run in runs.values()]
    spreads = [1000 * float(np.ptp(np.percentile(run.delay_s, [25, 75]))) for v, run in runs.items() if v > 1e4]
    return [
        ClaimCheck(
            "Cost settles at the budget up to V = 1e8, and not above",
            settled == [v for v in runs if v <= 1e8],
            f"the last quarter is within 5% of it up to V = {power(max(settled))}" if settled else "it never settles",
        ),
        ClaimCheck(
            "The backlog stays near zero for V < 1e8",
            backlog <= 5 * PAPER_BUDGET,
            f"its median is at most {backlog / PAPER_BUDGET:.2g} slots' budget",
        ),
        ClaimCheck(
            "As V grows, the median delay falls and its spread narrows",
            medians[-1] < medians[0] and spreads[-1] < spreads[0],
            f"the median goes from {span(medians, ' ms')}, the interquartile range from {span(spreads, ' ms')}",
        ),
    ]
