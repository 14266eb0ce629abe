import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from edgesteer_common.errors import UserError
from edgesteer_controller.live.history import archive as archive_module
from edgesteer_controller.live.history.archive import RINGS, Archive, ring_for
from edgesteer_controller.live.history.sample import Sample, SiteStep, StepFigures, mean_of
from edgesteer_controller.live.history.series import MAX_POINTS, series

START = 1_800_000_000  # a whole ten minutes


def sample(rps, latency_s=0.05, site="north", **figures):
    return Sample(1, StepFigures(rps, 0.0, rps / 10, latency_s=latency_s, **figures), {site: SiteStep(rps, 100.0, 4)})


def query(folder, sql):
    with closing(sqlite3.connect(folder / "history.db")) as connection:
        return connection.execute(sql).fetchall()


def test_a_mean_weighs_latency_by_requests_and_counts_a_missing_site_as_idle():
    mean = mean_of([sample(90.0, 0.1), sample(10.0, 0.5, site="south"), sample(20.0, None)])
    assert (mean.slots, mean.figures.arrival_rps) == (3, 40)
    assert mean.figures.latency_s == pytest.approx(0.14)
    assert mean.loads["south"] == pytest.approx((10 / 3, 100 / 3, 4))


def test_a_step_that_held_an_overload_has_no_unsteered_latency():
    calm = sample(9.0, predicted_latency_s=0.04, unsteered_latency_s=0.06)
    assert mean_of([calm, sample(9.0)]).figures.unsteered_latency_s == pytest.approx(0.06)
    assert mean_of([calm, sample(9.0, predicted_latency_s=0.04)]).figures.unsteered_latency_s is None


def test_a_restart_in_the_middle_of_a_step_loses_nothing(tmp_path):
    for seconds, rps in ((range(30), 10.0), (range(30, 61), 30.0)):
        with closing(Archive(tmp_path)) as archive:
            for second in seconds:
                archive.add("inspect", sample(rps), START + second)
    with closing(Archive(tmp_path)) as archive:
        minutes = archive.samples("inspect", RINGS[1], START, START + 59)
        assert [(each.slots, each.loads["north"].arrival_rps) for _, each in minutes] == [(60, 20)]
        assert [point.arrival_rps for point in series(archive, "inspect", 300, START + 61).points[29:31]] == [10, 30]
        assert [point.arrival_rps for point in series(archive, "inspect", 7200, START + 61).points] == [20, 30]


def test_slots_within_one_second_are_averaged(tmp_path):
    with closing(Archive(tmp_path)) as archive:
        for part, rps in enumerate((10.0, 20.0, 60.0)):
            archive.add("inspect", sample(rps), START + part / 3)
        assert [point.arrival_rps for point in series(archive, "inspect", 10, START + 1).points] == [30]


def test_each_turn_of_the_rings_replaces_the_one_before(tmp_path):
    turn_s = 70 * 86400  # a whole number of turns of each ring
    with closing(Archive(tmp_path)) as archive:
        for turn in range(4):
            for step in range(5):
                archive.add("inspect", sample(float(turn)), now := START + turn * turn_s + 600 * step)
        assert {point.arrival_rps for point in series(archive, "inspect", 3 * 86400, now).points} == {3}
    assert query(tmp_path, "SELECT count(*) FROM samples GROUP BY step_s") == [(5,), (5,), (5,)]


def test_a_long_span_is_thinned_to_means(tmp_path):
    with closing(Archive(tmp_path)) as archive:
        for second in range(40):
            archive.add("inspect", sample(float(second)), START + second)
        thinned = series(archive, "inspect", 10 * MAX_POINTS, START + 40)
    assert (thinned.step_s, [point.arrival_rps for point in thinned.points]) == (10, [4.5, 14.5, 24.5, 34.5])


@pytest.mark.parametrize(("age_s", "step_s"), [(55 * 60, 1), (65 * 60, 60), (3 * 86400, 600)])
def test_a_whole_recording_is_read_in_the_finest_steps_that_hold_it(tmp_path, age_s, step_s):
    first = START + 590
    with closing(Archive(tmp_path)) as archive:
        for unix_s in (first, first + age_s):
            archive.add("inspect", sample(1.0), unix_s)
        recorded_s = archive.recorded_s("inspect", first + age_s)
    assert (recorded_s >= age_s, ring_for(recorded_s).step_s) == (True, step_s)


def test_only_the_most_recent_services_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(archive_module, "MAX_SERVICES_KEPT", 2)
    with closing(Archive(tmp_path)) as archive:
        for second, service in enumerate("abc"):
            archive.add(service, sample(1.0), START + second)
    assert query(tmp_path, "SELECT DISTINCT service FROM samples") == [("b",), ("c",)]


def test_a_clock_that_jumps_a_year_and_back_erases_next_to_nothing(tmp_path):
    with closing(Archive(tmp_path)) as archive:
        for second in (*range(100), 365 * 86400 + 200, *range(100, 110)):
            archive.add("inspect", sample(1.0), START + second)
        assert len(series(archive, "inspect", 300, START + 110).points) == 110


def test_a_damaged_file_is_set_aside_and_a_damaged_row_is_skipped(tmp_path):
    (tmp_path / "history.db").write_bytes(b"no database" * 500)
    with closing(Archive(tmp_path)) as archive:
        for second in range(2):
            archive.add("inspect", sample(1.0), START + second)
        with closing(sqlite3.connect(tmp_path / "history.db")) as connection, connection:
            connection.execute("UPDATE samples SET figures = x'c1', loads = x'00' WHERE place = 0")
        assert len(series(archive, "inspect", 10, START + 2).points) == 1
        assert len(list(archive.samples("inspect", RINGS[0], START, START + 2))) == 1
    assert (tmp_path / "history.db.damaged-1").read_bytes() == b"no database" * 500


def test_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "history.db")) as connection:
        connection.executescript(Path(__file__).with_name("history-1.sql").read_text())
    with closing(Archive(tmp_path)) as archive:
        [(unix_s, kept)] = archive.samples("inspect", RINGS[0], START, START)
    assert (unix_s, kept) == (
        START,
        Sample(1, StepFigures(12.5, 0, 3, latency_s=0.05), {"Köln": SiteStep(12.5, 100, 4)}),
    )
    query(tmp_path, "PRAGMA user_version = 99")
    with pytest.raises(UserError, match=r"format 99.*Upgrade"):
        Archive(tmp_path)
