import csv
import json
import math

import msgspec
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from edgesteer_loadtest.load.job import Job, SiteLoad
from edgesteer_loadtest.policies import DISPATCHER, REFERENCE
from edgesteer_loadtest.results.figures import forwards_per_period, measure
from edgesteer_loadtest.results.report import write_results
from edgesteer_loadtest.results.samples import Samples
from edgesteer_loadtest.results.summary import Setup, summarise
from edgesteer_loadtest.results.views import comparison_tables, plant_table
from tests.support.basics import need

JOB = Job(sites=[SiteLoad("=a", "", [2]), SiteLoad("b", "", [1])], duration_s=3)


def samples(*rows):
    """Rows of site, start, latency, lateness, status and forwarded."""
    return Samples(*np.array(rows, dtype=float).reshape(-1, 6).T)


def run(plant, policy, latency_ms, forwards=1):
    rows = [(0, 1 + index / 10, latency_ms / 1000, 0, 200, index < forwards) for index in range(8)]
    return measure(plant, policy, JOB, samples(*rows), 1)


def results(*runs, with_round_trips=(), simulated=()):
    plants = dict.fromkeys((run.plant for run in runs), "")
    return summarise(
        Setup(plants, list(with_round_trips), 1, 2, 1, "haproxy", None, None, "2 cores"), list(runs), simulated
    )


def test_the_warm_up_and_failures_stay_out_of_the_latency():
    rows = [(0, 0.5, 9, 0, 200, 1), (0, 1, 0.01, 0, 200, 0), (1, 2, 0.03, 0, 200, 1), (1, 2, 0.001, 0, 503, math.nan)]
    measured = measure("p", "direct", JOB, samples(*rows), 1)
    total = measured.total
    assert (total.requests, total.errors, total.forwards, total.spend_per_s) == (3, 1, 1, 0.5)
    assert (total.mean_ms, total.asked_per_s, total.reached_per_s) == pytest.approx((20, 3, 1))
    assert measured.sites["b"].mean_ms == pytest.approx(30)
    assert measured.timeline_mean_ms == pytest.approx([9000, 10, 30])
    assert measured.warnings() == ["1 of 3 requests failed: 1 got 503."]


def test_late_sending_is_blamed_on_the_machine():
    (warning,) = measure("p", "direct", JOB, samples((0, 1, 0.06, 0.04, 200, 0)), 0).warnings()
    assert "the machine was the bottleneck" in warning


def test_late_stand_ins_are_blamed_on_the_machine():
    late = msgspec.structs.replace(run("p", "direct", 60), stand_ins_late_p99_ms=40)
    assert "stand-ins and links ran 40 ms or more late" in late.warnings()[0]


def test_forwards_are_unknown_where_answers_name_no_site():
    assert measure("p", "deployed", JOB, samples((0, 1, 0.01, 0, 200, math.nan)), 0).total.forwards is None


def test_forwards_are_counted_in_whole_periods_only():
    forwards = samples(*[(0, at_s, 0.01, 0, 200, 1) for at_s in (0.5, 1, 2.9, 3, 5.5)])
    assert forwards_per_period(forwards, period_s=2, end_s=5.9) == [2, 2]


def test_the_geometric_mean_leaves_out_plants_without_round_trips():
    ours = [run("x", "edgesteer", 10, 1), run("y", "edgesteer", 40, 4), run("lan", "edgesteer", 400)]
    theirs = [run(plant, REFERENCE, 40, 4) for plant in ("x", "y", "lan")]
    means = results(*ours, *theirs, run("x", "direct", 5, 0), with_round_trips="xy").geometric_means
    assert (means["edgesteer"].mean, means["edgesteer"].p99, means["edgesteer"].forwards) == pytest.approx([0.5] * 3)
    assert "direct" not in means


def test_repeats_give_a_mean_and_a_spread():
    (row,) = results(*(run("x", "direct", ms) for ms in (10, 20, 30))).summary
    assert (row.repeats, row.mean_ms, row.mean_spread_ms) == pytest.approx((3, 20, 10))


def test_the_testbed_is_set_beside_the_paper():
    (table,) = comparison_tables(results(run("testbed", "edgesteer", 20), run("testbed", "direct", 80)))
    assert table.rows == [["direct", "0", "80.0", "0.25", "62", "0.53"]]


def test_the_files_keep_names_as_text_and_the_report_draws_offline(tmp_path):
    plant = "<img src=x onerror=alert(1)>"
    nothing = measure(plant, "direct", JOB, samples(), 1)
    live = [run(plant, "edgesteer", 10), run(plant, REFERENCE, 20), nothing]
    write_results(tmp_path, results(*live, simulated=[run(plant, DISPATCHER, 5)]))
    with (tmp_path / "summary.csv").open() as summary, (tmp_path / "runs.csv").open() as runs:
        *ratios, unknown = (row["mean_ratio"] for row in csv.DictReader(summary))
        assert ([*map(float, ratios)], unknown) == (pytest.approx([0.5, 1]), "")
        assert [row["site"] for row in csv.DictReader(runs)][:3] == ["", "'=a", "b"]
    assert json.loads((tmp_path / "results.json").read_text())["version"] == 1
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=need("chromium")).new_page(offline=True)
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_function("document.querySelectorAll('.scatterlayer .js-line').length == 6")
        assert page.locator("h2").all_inner_texts() == [plant]
        assert page.locator("img").count() == 0


def test_policies_are_set_beside_the_dispatcher_in_tables_and_files(tmp_path):
    simulated = [run("x", DISPATCHER, 10), run("y", DISPATCHER, 10)]
    found = results(run("x", "direct", 20), run("y", "direct", 80), with_round_trips="xy", simulated=simulated)
    assert plant_table(found, "x").rows[0][-1] == "10.0"
    assert [row[-1] for row in comparison_tables(found)[0].rows] == ["2.00", "8.00", "4.00"]
    write_results(tmp_path, found)
    with (tmp_path / "summary.csv").open() as summary, (tmp_path / "runs.csv").open() as runs:
        assert [float(row["dispatcher_ratio"]) for row in csv.DictReader(summary)] == pytest.approx([2, 8])
        assert float(next(csv.DictReader(runs))["dispatcher_mean_ms"]) == pytest.approx(10)
    saved = json.loads((tmp_path / "results.json").read_text())
    assert saved["dispatcher_geometric_means"] == pytest.approx({"direct": 4})
    assert [row["policy"] for row in saved["summary"]] == ["direct", "direct"]


def test_every_table_of_latencies_shows_the_failed_requests():
    failing = measure("testbed", "direct", JOB, samples((0, 1, 0.01, 0, 200, 0), (0, 1, 0.01, 0, 503, 0)), 1)
    others = [run("testbed", policy, 20) for policy in ("edgesteer", REFERENCE)]
    found = results(failing, *others, simulated=[run("testbed", DISPATCHER, 10)])
    tables = [plant_table(found, "testbed"), *comparison_tables(found)]
    shown = [row[table.header.index("failed")] for table in tables for row in table.rows if row[0] == "direct"]
    assert shown == ["1 (50.0%)"] * 4
