import csv
import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from edgesteer_controller.problem.model import evaluate
from edgesteer_controller.research.simulation.scenario_file import load_scenario
from tests.support.basics import edgesteer

EXAMPLES = Path(__file__).parents[4] / "examples" / "scenarios"
SHIFTS = EXAMPLES / "shifts.toml"


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


def results(*arguments):
    return [json.loads(line) for line in simulate(*arguments, "--json").stdout.splitlines()]


def test_the_printed_means_are_those_of_the_written_plans(tmp_path):
    done = edgesteer("simulate", EXAMPLES / "streams.toml", "--json", "--plans", tmp_path / "plans.jsonl")
    summary, scenario = json.loads(done.stdout), load_scenario(EXAMPLES / "streams.toml")
    plans = [json.loads(line)["flows"] for line in (tmp_path / "plans.jsonl").read_text().splitlines()]
    scores = [evaluate(problem, flows) for problem, flows in zip(scenario.problems(), plans, strict=True)]
    assert (done.returncode, done.stderr, summary["slots"]) == (0, "", 120)
    assert summary["mean_delay_s"] == pytest.approx(sum(score.delay_s for score in scores) / 120)
    assert summary["mean_cost"] == pytest.approx(sum(score.cost for score in scores) / 120)
    assert summary["seconds_per_slot"] > 0


def test_policies_stand_side_by_side_and_beside_hindsight():
    lines = simulate(SHIFTS, "--slots", 50, "--policy", "exact,NS", "--policy", "kg:k=5", "--hindsight").stdout
    _, header, *rows = lines.splitlines()
    assert "hindsight ms" in header
    assert [row.split()[0] for row in rows] == ["exact", "ns", "kg:k=5"]


def test_a_sweep_shows_that_more_budget_buys_less_delay(tmp_path):
    swept = results("--generator", "paper", "--slots", 12, "--sweep", "auto", "--csv", tmp_path / "sweep.csv")
    delays = [result["mean_delay_s"] for result in swept]
    assert len(delays) > 5
    assert delays == sorted(delays, reverse=True) and delays[0] > 1.1 * delays[-1]
    assert [float(row["mean_delay_s"]) for row in csv.DictReader((tmp_path / "sweep.csv").open())] == delays
    assert "ms saved per unit" in simulate(SHIFTS, "--slots", 9, "--sweep", "5,9").stdout


def test_a_budget_that_cannot_be_met_is_reported_with_the_least_that_can():
    least = 0.5 * load_scenario(SHIFTS).requests[:30, 3].mean()
    done = simulate(SHIFTS, "--slots", 30, "--budget", 1, "--json")
    assert f"cannot be met. The least that can is {least:.6g}" in done.stderr
    assert json.loads(done.stdout)["mean_cost"] == pytest.approx(least)
    assert results(SHIFTS, "--slots", 30, "--budget", least * 1.1)[0]["least_budget"] is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "either a scenario file or --generator"),
        (["--generator", "dayly"], 'did you mean "daily"'),
        (["--generator", "paper", "--sites", 60, "--policy", "drl"], "over its limit of 50"),
        ([SHIFTS, "--sites", 3], "--sites shapes a built-in scenario"),
        ([SHIFTS, "--budget", "lots"], "budget = 'lots'"),
        ([SHIFTS, "--sweep", "1,-2"], "--sweep: budget = '-2'"),
        ([SHIFTS, "--plans", EXAMPLES], "cannot write the file"),
        ([SHIFTS, "--csv", EXAMPLES / "none" / "out.csv"], "no such folder"),
    ],
)
def test_bad_arguments_get_one_message(arguments, words):
    done = simulate(*arguments)
    assert (done.exit_code, done.stdout) == (1, "")
    assert words in done.stderr


def test_a_refused_run_overwrites_nothing(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    scenario, trace, old = tmp_path / "shifts.toml", tmp_path / "shifts.csv", tmp_path / "streams.csv"
    assert "already uses that file" in simulate(scenario, "--csv", trace).stderr
    assert simulate(scenario, "--plans", old, "--policy", "kg:k=0").exit_code == 1
    assert all(path.read_bytes() == (EXAMPLES / path.name).read_bytes() for path in (trace, old))


def test_policies_with_options_can_be_listed_with_commas_under_rolling_periods():
    options = ["--slots", 12, "--period-slots", 4, "--period", "Rolling", "--policy", "exact,kg:k=2,bucket:gain=2,5,ns"]
    found = results(SHIFTS, *options)
    assert [result["policy"] for result in found] == ["exact", "kg:k=2", "bucket:gain=2,5", "ns"]
    assert found[0]["worst_period_cost"] <= found[0]["budget"]
