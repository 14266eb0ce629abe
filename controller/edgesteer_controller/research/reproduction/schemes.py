"""The schemes against V: delay, cost, and the paper's two weighted scores."""

from collections.abc import Callable
from statistics import fmean

from edgesteer_controller.research.reproduction import plots
from edgesteer_controller.research.reproduction.lab import PAPER_BUDGET, TOLERANCE, Lab
from edgesteer_controller.research.reproduction.section import ClaimCheck, Section, falls, power, rises, span
from edgesteer_controller.research.simulation.runner import Run

_WITH_V = {"HH": "hh", "IL": "il", "Exact": "exact", "SH": "sh"}
_WITHOUT_V = {
    "Myopic": "myopic",
    "KG, K=1": "kg",
    "KG, K=10": "kg:k=10",
    "LBS": "lbs",
    "NS": "ns",
    "HH, v = auto": "hh",
}
_PAPERS_BEST_V = {0.2: 1e5, 0.8: 1e7}

Curves = dict[str, dict[float, Run]]


def schemes(lab: Lab) -> Section:
    jobs = {(name, v): lab.job(policy, v=v) for name, policy in _WITH_V.items() for v in lab.mode.vs}
    if lab.mode.drl:
        jobs |= {("DRL", v): lab.job(lab.mode.drl, v=v) for v in lab.mode.drl_vs}
    curves: Curves = {}
    for (name, v), run in lab.runs(jobs).items():
        curves.setdefault(name, {})[v] = run
    flat = lab.runs({name: lab.job(policy) for name, policy in _WITHOUT_V.items()})
    scores = {weight: _scorer(curves["HH"], weight) for weight in _PAPERS_BEST_V}
    measures: dict[str, Callable[[Run], float]] = {
        "Mean delay (ms)": lambda run: 1000 * run.mean_delay_s,
        "Mean cost a slot": lambda run: run.mean_cost,
        **{f"Score: {weight} delay + {1 - weight:.1f} overrun": score for weight, score in scores.items()},
    }
    figures = [
        plots.lines(
            f"{title}, against V.",
            ("V", title),
            {name: {v: measure(run) for v, run in runs.items()} for name, runs in curves.items()},
            {name: measure(run) for name, run in flat.items()},
            log="x",
        )
        for title, measure in measures.items()
    ]
    listed = [(name, v, run) for name, runs in curves.items() for v, run in runs.items()]
    return Section(
        "Schemes against V",
        f"Five factories, {lab.mode.slots} slots and a budget of {PAPER_BUDGET:g}. Broken lines do not depend on V. "
        "A score divides delay and overrun by HH's largest; lower is better.",
        figures,
        [*_proposed(curves), *_best_vs(curves["HH"], scores), *_baselines(curves, flat)],
        ["scheme", "v", "delay_ms", "cost", "score_0.2_delay", "score_0.8_delay"],
        [
            [name, v, *(measure(run) for measure in measures.values())]
            for name, v, run in [*listed, *((name, None, run) for name, run in flat.items())]
        ],
    )


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.4g} ms"


def _overrun(run: Run) -> float:
    return max(run.mean_cost - PAPER_BUDGET, 0.0)


def _scorer(hh: dict[float, Run], delay_weight: float) -> Callable[[Run], float]:
    most_delay_s = max(run.mean_delay_s for run in hh.values())
    most_overrun = max(map(_overrun, hh.values())) or 1.0
    return lambda run: (
        delay_weight * run.mean_delay_s / most_delay_s + (1 - delay_weight) * _overrun(run) / most_overrun
    )


def _held(runs: dict[float, Run]) -> dict[float, Run]:
    return {v: run for v, run in runs.items() if run.mean_cost <= TOLERANCE * PAPER_BUDGET}


def _proposed(curves: Curves) -> list[ClaimCheck]:
    hh, il = curves["HH"], curves["IL"]
    apart = max(abs(il[v].mean_delay_s / run.mean_delay_s - 1) for v, run in hh.items())
    delays, costs = [1000 * run.mean_delay_s for run in hh.values()], [run.mean_cost for run in hh.values()]
    held = _held(hh).keys() & _held(il).keys()
    return [
        ClaimCheck("HH and IL perform nearly alike", apart <= 0.02, f"their delays differ by at most {apart:.2%}"),
        ClaimCheck(
            "As V grows, delay falls and cost rises",
            falls(delays) and rises(costs),
            f"HH's delay goes from {span(delays, ' ms')}, its cost from {span(costs)}",
        ),
        ClaimCheck(
            "HH and IL hold the budget when V < 1e6",
            all(v in held for v in hh if v < 1e6),
            f"both hold it, to 1%, up to V = {power(max(held))}" if held else "no V holds it",
        ),
    ]


def _best_vs(hh: dict[float, Run], scores: dict[float, Callable[[Run], float]]) -> list[ClaimCheck]:
    findings = []
    for weight, claimed in _PAPERS_BEST_V.items():
        best = min((scores[weight](run), v) for v, run in hh.items())[1]
        claim = f"With weight {weight} on delay, the best V is {power(claimed)}"
        findings.append(ClaimCheck(claim, best == claimed, f"HH scores best at V = {power(best)}"))
    return findings


def _baselines(curves: Curves, flat: dict[str, Run]) -> list[ClaimCheck]:
    hh, auto, myopic = curves["HH"], flat["HH, v = auto"], flat["Myopic"]
    every, tenth = flat["KG, K=1"], flat["KG, K=10"]
    greedy = {name: flat[name] for name in ("LBS", "KG, K=1", "KG, K=10")}
    best_s = min((run.mean_delay_s for run in _held(hh).values()), default=float("inf"))
    findings = [
        ClaimCheck(
            "Within the budget, HH at its best V has the least delay",
            best_s <= myopic.mean_delay_s,
            f"HH {_ms(best_s)}, Myopic {_ms(myopic.mean_delay_s)}, NS {_ms(flat['NS'].mean_delay_s)}",
        ),
        ClaimCheck(
            "LBS and KG (K = 1, 10) are faster but break the budget",
            all(_overrun(run) > 0 and run.mean_delay_s < best_s for run in greedy.values()),
            "; ".join(f"{name}: {_ms(run.mean_delay_s)} at cost {run.mean_cost:.4g}" for name, run in greedy.items()),
        ),
        ClaimCheck(
            "A larger K trades delay for cost, and makes delay uneven",
            tenth.mean_delay_s > every.mean_delay_s
            and tenth.mean_cost < every.mean_cost
            and tenth.delay_s.std() > auto.delay_s.std(),
            f"delay's standard deviation is {_ms(tenth.delay_s.std())} at K = 10, {_ms(auto.delay_s.std())} for HH",
        ),
    ]
    return findings + [_worse(name, curves[name], hh) for name in ("SH", "DRL") if name in curves]


def _worse(name: str, runs: dict[float, Run], hh: dict[float, Run]) -> ClaimCheck:
    """Worse means over 1% more delay or more cost, with no gain of over 1% in the other."""
    ratios = [(run.mean_delay_s / hh[v].mean_delay_s, run.mean_cost / hh[v].mean_cost) for v, run in runs.items()]
    worse = sum(max(pair) > 1.01 and min(pair) > 0.99 for pair in ratios)
    delay, cost = (fmean(values) for values in zip(*ratios, strict=True))
    return ClaimCheck(
        f"{name} is always worse than HH at five factories",
        worse == len(ratios),
        f"worse at {worse} of {len(ratios)} values of V; on average {delay:.3f} of its delay at {cost:.2f} of its cost",
    )
