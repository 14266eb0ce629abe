"""How near `v = "auto"` comes to hindsight under both kinds of period, beside two baselines in the same run.

python benchmarks/budget.py [SCENARIO.toml ...]    # those files, the generators, and traces unlike them
python benchmarks/budget.py --only SCENARIO.toml   # those files alone
python benchmarks/budget.py --growth               # time and memory at ten times the slots, and the sites
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgesteer_common.reporting.tables import write_csv
from edgesteer_controller.research.simulation.frontier import hindsight
from edgesteer_controller.research.simulation.generators import GENERATORS, generate
from edgesteer_controller.research.simulation.runner import simulate
from edgesteer_controller.research.simulation.scenario import Period, Scenario
from edgesteer_controller.research.simulation.scenario_file import load_scenario

POLICIES: dict[Period, list[str]] = {"fixed": ["exact", "bucket", "myopic"], "rolling": ["exact", "bucket"]}
GROWTH_SCENARIO = """
trace = "demand.csv"
budget = {budget}
cycles_per_request = 3e5
request_bits = 3e5
capacity_hz = {capacity_hz}
bandwidth_bps = 5e10
link_cost = 1
"""


def generated(seeds: int) -> Iterator[Scenario]:
    for generator in GENERATORS:
        for seed in range(seeds):
            scenario = generate(generator, seed=seed, slots=1440)
            fleet = replace(scenario.fleet, energy_factor=0)
            yield replace(scenario, name=f"{generator}, seed {seed}", fleet=fleet, period_slots=480)


def unlike() -> Iterator[Scenario]:
    """The paper's fleet under other demand, budgets and units."""
    table = generate(slots=400)
    table = replace(table, fleet=replace(table.fleet, energy_factor=0))
    share = np.linspace(0, 1, table.slots)[:, None]
    even = table.requests.mean(axis=1, keepdims=True)
    surging = np.random.default_rng(0).random((table.slots // 10, 5)).repeat(10, axis=0) < 0.1
    demands = {
        "demand triples evenly": table.requests * (0.5 + share),
        "demand falls to a third evenly": table.requests * (1.5 - share),
        "demand doubles halfway": table.requests * np.where(share < 0.5, 1, 2),
        "imbalance vanishes halfway": np.where(share < 0.5, table.requests, table.requests[:, ::-1]),
        "rare surges of ten slots": even * np.where(surging, 3.5, 0.7),
    }
    for name, requests in demands.items():
        yield replace(table, name=name, requests=requests.astype(np.int64))
    table = table.first(200)
    yield replace(table.first(20), name="20 slots")
    yield replace(table, name="periods of 24 slots", period_slots=24)
    yield replace(table, name="a tight budget", budget=1.0)
    yield replace(table, name="a loose budget", budget=100.0)
    yield replace(table, name="the printed model", fleet=replace(table.fleet, model="printed"))
    small_costs = replace(table.fleet, link_cost=table.fleet.link_cost * 1e-9)
    yield replace(table, name="costs in billionths", fleet=small_costs, budget=20e-9)
    yield replace(generate("daily", slots=720), name="daily, one day a period", period_slots=144)


def print_gaps(scenarios: list[Scenario]) -> None:
    print("| Scenario | Fixed | Bucket | Myopic | Rolling | Bucket | Worst spend |\n|---|---|---|---|---|---|---|")
    for scenario in scenarios:
        gaps, spends = [], []
        for period, policies in POLICIES.items():
            variant = replace(scenario, v="auto", period=period)
            best_s, runs = hindsight(variant).delay_s, [simulate(variant, policy) for policy in policies]
            gaps += [f"{run.mean_delay_s / best_s - 1:.2%}" for run in runs]
            spends += [variant.worst_cost(run.cost) / (scenario.budget or np.inf) for run in runs]
        print(f"| {scenario.name} | {' | '.join(gaps)} | {max(spends):.4f} |", flush=True)


def print_growth() -> None:
    print("| Sites | Slots | Reading, s | Held, KiB | Simulating, ms a slot |\n|---|---|---|---|---|")
    for sites, slots in ((10, 400), (10, 4000), (100, 400)):
        scenario = generate(sites=sites, slots=slots)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "scenario.toml")
            path.write_text(GROWTH_SCENARIO.format(budget=4 * sites, capacity_hz=scenario.capacity_hz[0].tolist()))
            write_csv(path.with_name("demand.csv"), scenario.sites, scenario.requests.tolist())
            tracemalloc.start()
            loaded = load_scenario(path)
            held_kib = tracemalloc.get_traced_memory()[0] / 2**10
            tracemalloc.stop()
            started = time.process_time()
            load_scenario(path)
            reading_s = time.process_time() - started
        slot_ms = 1000 * simulate(loaded).seconds_per_slot
        print(f"| {sites} | {slots:,} | {reading_s:.3f} | {held_kib:,.0f} | {slot_ms:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=2, help="how many of each generator")
    parser.add_argument("--only", action="store_true")
    parser.add_argument("--growth", action="store_true")
    arguments = parser.parse_args()
    if arguments.growth:
        print_growth()
    else:
        built_in = [] if arguments.only else [*unlike(), *generated(arguments.seeds)]
        print_gaps([*map(load_scenario, arguments.files), *built_in])


if __name__ == "__main__":
    main()
