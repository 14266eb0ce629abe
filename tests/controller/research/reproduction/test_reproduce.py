import csv

import pytest
from playwright.sync_api import sync_playwright

from edgesteer_controller.research.reproduction.lab import Mode
from edgesteer_controller.research.reproduction.report import EXPERIMENTS, run_experiments, write_report
from edgesteer_controller.research.reproduction.section import falls, rises
from tests.support.basics import edgesteer, need

TINY = Mode("tiny", slots=4, scaling_slots=1, vs=(1e3, 1e5, 1e7, 1e12), drl_vs=(1e7,), drl_steps=512, fleets=(5, 6))


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    write_report(folder, TINY, dict(run_experiments(TINY, list(EXPERIMENTS), processes=1)))
    return folder


def test_every_experiment_has_its_figures_in_csv(folder):
    assert all(rows(folder / f"{name}.csv") for name in EXPERIMENTS)
    assert {row["scheme"] for row in rows(folder / "schemes.csv")} >= {"HH", "IL", "SH", "DRL", "Myopic", "LBS", "NS"}


def test_verdicts_follow_from_the_run(folder):
    verdicts = {row["claim"]: row["verdict"] for row in rows(folder / "findings.csv")}
    assert verdicts["As V grows, delay falls and cost rises"] == "holds"
    proposed = [row for row in rows(folder / "schemes.csv") if row["scheme"] in ("HH", "IL") and float(row["v"]) < 1e6]
    held = max(float(row["cost"]) for row in proposed) <= 1.01 * 20
    assert (verdicts["HH and IL hold the budget when V < 1e6"] == "holds") == held
    assert verdicts["Cost settles at the budget up to V = 1e8, and not above"] == "does not hold"  # Not in four slots.


def test_the_page_draws_every_plot_offline(folder):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=need("chromium")).new_page(offline=True)
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((folder / "report.html").as_uri(), timeout=120_000)
        assert page.locator("figure:has(.cartesianlayer .trace)").count() == page.locator("figure").count() == 15
        assert not errors


def test_the_command_gives_the_same_figures_on_several_processes(folder, tmp_path):
    done = edgesteer("reproduce", "--quick", "--only", "matches", "--slots", 4, "--jobs", 2, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert str(tmp_path / "report.html") in done.stdout
    assert all(row in rows(tmp_path / "matches.csv") for row in rows(folder / "matches.csv"))


def test_a_trend_allows_noise_but_no_turn():
    assert falls([10, 8, 8.05, 7])
    assert rises([1, 2, 3])
    assert not falls([10, 8, 9, 7])
    assert not falls([5, 5])
