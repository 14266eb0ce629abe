"""The exact solver beside OR-Tools' min-cost flow, and against its own limits.

    python benchmarks/exact.py [peer] [queue] [requests] [fleet] [energy] [--optima FILE]

`peer` races OR-Tools on the `shared` model, and `queue` on the live one.
Times are medians of CPU time; ours cover the whole of `solve`, checks included. It exits with 1 if a target is missed.
"""

import json
import resource
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import click
import msgspec
import numpy as np
from exact_peer import quickest_way
from exact_problems import controller_problem, live_problem, paper_problem

from edgesteer_controller.api import solve, warm_up
from edgesteer_controller.problem.data import Packed

PRICES = (0, 1e-5, 1e-4, 1e-3, 1e-2)  # At the last, nothing is forwarded.
SEEDS = {5: 41, 30: 9, 100: 3, 300: 3, 1000: 1}


def run_solve(lines, *flags):
    command = [sys.executable, "-m", "edgesteer_common", "solve", "-", *flags]
    output = subprocess.run(command, input=b"\n".join(lines), stdout=subprocess.PIPE, check=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def run_problems(problems, *flags):
    tables = ({key: getattr(problem, key) for key in Packed._fields} for problem in problems)
    return run_solve((msgspec.json.encode(table, enc_hook=np.ndarray.tolist) for table in tables), *flags)


def timed(problem, warm_start=None):
    """The solution, with CPU time for its `seconds`."""
    warm_up("exact", problem.model, problem.energy_factor > 0)
    started = time.process_time()
    solution = solve(problem, warm_start=warm_start)
    solution.seconds = time.process_time() - started
    return solution


def by_price(sites, **settings):
    """For each price, some problems and their solutions, each from a cold start."""
    for price in PRICES:
        problems = [paper_problem(sites, price, seed, **settings) for seed in range(SEEDS[sites])]
        yield problems, [timed(problem) for problem in problems]


def milliseconds(solutions):
    return 1e3 * median(solution.seconds for solution in solutions)


def is_proved(solution):
    return solution.lower_bound >= solution.objective * (1 - 1e-8)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(title, first, columns=PRICES):
    print(f"\n{title}\n")
    row(first, *columns)
    row(*["---"] * (1 + len(columns)))


def race(problem):
    """Our CPU seconds and OR-Tools'. They take turns, and each keeps its best, so that other load skews neither."""
    ortools = quickest_way(problem, timed(problem).objective)
    turn = range(5 if problem.sites <= 30 else 1)  # A short solve would otherwise be timed on the other's caches.
    rounds = [(min(timed(problem).seconds for _ in turn), min(ortools()[1] for _ in turn)) for _ in range(3)]
    return np.min(rounds, axis=0)


def against_ortools(model, make, sizes, prices):
    heading(f"`{model}`: ours in ms, and how many times as long OR-Tools takes, at each price", "Sites", prices)
    for sites in sizes:
        cells = []
        for price in prices:
            ours_s, theirs_s = np.transpose([race(make(sites, price, seed)) for seed in range(SEEDS[sites])])
            ratio = median(theirs_s / ours_s)
            cells.append(f"{1e3 * median(ours_s):.3g}, {ratio:.1f}×")
            yield ratio >= 10
        row(sites, *cells)


def peer():
    yield from against_ortools("shared", paper_problem, (5, 30, 100, 300), (0, 1e-4, 1e-2))


def queue():
    yield from against_ortools("queue", controller_problem, SEEDS, (0, 0.02, 1))


def requests():
    heading("How many times as long 1,000 times the requests take, at each price", "Sites")
    for sites in (5, 30, 100, 300):
        pairs = zip(by_price(sites), by_price(sites, scale=1000), strict=True)
        ratios = [milliseconds(many) / milliseconds(few) for (_, few), (_, many) in pairs]
        row(sites, *(f"{ratio:.1f}" for ratio in ratios))
        yield max(ratios) <= 5


def next_slot(problem, seed):
    """The same links, with demand and capacity up to 15% away, at a price 5% higher."""
    demand, capacity = np.random.default_rng(seed).uniform(0.85, 1.15, (2, problem.sites))
    changes = {"requests": np.rint(problem.requests * demand), "capacity_hz": problem.capacity_hz * capacity}
    return replace(problem, **changes, backlog=1.05 * problem.backlog)


def fleet():
    heading("1,000 sites, in ms", "Problem", ("Cold", "Warm"))
    firsts = {f"paper, price {price}": (paper_problem, price) for price in PRICES}
    firsts |= {f"live, price {price}": (live_problem, price) for price in (0, 0.02)}
    for name, (make, price) in firsts.items():
        first = make(1000, price, seed=0)
        cold = timed(first)
        warm = [timed(next_slot(first, seed), cold) for seed in range(3)]
        row(name, f"{milliseconds([cold]):.0f}", f"{milliseconds(warm):.0f}")
        yield milliseconds(warm) < 500 and all(map(is_proved, warm))
    run_problems([paper_problem(1000, 0, seed) for seed in range(2)], "--warm")
    peak_mib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"\nThe command's peak memory: {peak_mib:.0f} MiB")
    yield peak_mib < 1024


def energy():
    heading("With the paper's energy factor, in ms, at each price", "Sites")
    for sites in SEEDS:
        groups = [answers for _, answers in by_price(sites, energy_factor=1e-26)]
        row(sites, *(f"{milliseconds(answers):.3g}" for answers in groups))
        yield all(is_proved(answer) for answers in groups for answer in answers)


def optima(path):
    lines = path.read_bytes().splitlines()
    known = [json.loads(line)["objective"] for line in lines]
    matches = [
        answer["lower_bound"] <= best and abs(answer["objective"] - best) <= 1e-6 * best
        for answer, best in zip(run_solve(lines), known, strict=True)
    ]
    print(f"\n{sum(matches)} of {len(matches)} known optima matched")
    return matches


PARTS = {part.__name__: part for part in (fleet, peer, queue, requests, energy)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--optima", "path", type=Path, help="JSON Lines, each with a `problem` and its best `objective`.")
def main(parts, path):
    started = time.monotonic()
    met = optima(path) if path else []
    for name in parts or ([] if path else PARTS):
        met.extend(PARTS[name]())
    print(f"\n{sum(met)} of {len(met)} checks met, in {time.monotonic() - started:.0f} s")
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
