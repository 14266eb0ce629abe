import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_common.errors import UserError
from edgesteer_common.reporting import tables
from edgesteer_common.reporting.tables import read_trace, write_csv

CLEAN = {"Köln": [12, 1500, 0], "Plant 2": [7.5, 8, 9]}
PLAIN = "Köln,Plant 2\n12,7.5\n1500,8\n0,9\n"


def read(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "trace.csv"
    path.write_bytes(text.encode(encoding))
    return read_trace(path, **options)


def columns(trace):
    return {name: list(values) for name, values in trace.columns.items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_every_usual_encoding_gives_the_same_trace(tmp_path, encoding):
    assert columns(read(tmp_path, PLAIN.replace("\n", "\r\n"), encoding)) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        "Köln;Plant 2\n12;7,5\n1500;8\n0;9",
        "sep=;\nKöln;Plant 2\n12;7,5\n1.500;8\n0;9\n",
        "Köln\tPlant 2\n12\t7,5\n1\xa0500\t8\n0\t9\n",
        'Köln,Plant 2\n12,"7,5"\n1500,8\n0,9\n',
        'Köln,Plant 2\n12,7.5\n"1,500",8\n0,9\n',
        "Demand; week 3, draft\n\n" + PLAIN,
        "Demand, by site\nExported 2025-01-31,\n,\n" + PLAIN,
        "# a remark\nKöln , Plant 2,,\n\n12 , 7.5,,\n,,,\n1.5E+03,8,,\n0,9,,\n\n",
        "Köln,Plant 2,Notes\n12,7.5,\n1500,8,audit at 10:30\n0,9,\n",
        ",,\n,Köln,Plant 2\n,12,7.5\n,1500,8\n,0,9\n",
        ",Köln,Plant 2\n0,12,7.5\n1,1500,8\n2,0,9\n",
        "Köln,Plant 2,TIME (s)\n12,7.5,0\n1500,8,1\n0,9,2\n",
        "Wann;Köln;Plant 2\n31.01.2025 08:00;12;7,5\n31.01.2025 08:10;1500;8\n31.01.2025 08:20;0;9\n",
        "Köln,Plant 2\n12,7.5\nKöln,Plant 2\n1500,8\n0,9\n",
    ],
)
def test_a_trace_as_people_save_it_gives_the_clean_result(tmp_path, text):
    assert columns(read(tmp_path, text)) == CLEAN


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "line 1: found no row of numbers"),
        ("a,b\n", "line 1: found no row of numbers"),
        ("1,2\n3,4\n", "line 1: no line above names"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2: no line above names"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4: there is a cell with no name"),
        ("a,b\n1,2\n3\n5,6\n", "line 3: b = '': the cell is empty"),
        ("a;b\n1;2\n1.500;3\n", "line 3: a = '1.500': this could be 1500 or 1.5"),
        ("a;b\n1,5;2\n2.5;3\n", "line 3: a = '2.5'.*decimal mark"),
        ("a,b\n1,-2\n", "line 2: b = '-2': write a number from 0"),
        ("a,b\n#N/A,1\n1,2\n", "line 2: a = '#N/A'"),
        ("a,b\n1,nan\n", "line 2: b = 'nan'"),
        ("a,b\n1,1e999\n", "line 2: b = '1e999'"),
        ("North,north\n1,2\n", "line 1: 'North' is there twice"),
        ("a,b,Total\n1,2,3\n", "line 1: 'Total' sums up"),
        ("slot,a\n1,2\n2,2\nTotal,4\n", "line 4: this row sums up"),
        ("time\n1\n", "line 1: 0 sites"),
    ],
)
def test_a_doubtful_trace_is_refused_by_line(tmp_path, text, words):
    with pytest.raises(UserError, match=f"trace.csv: {words}"):
        read(tmp_path, text)


def test_whole_numbers_can_be_required(tmp_path):
    assert columns(read(tmp_path, "a;b\n2,0;3,00\n", whole=True)) == {"a": [2], "b": [3]}
    assert columns(read(tmp_path, "a;b\n2.000;3\n1.500;4\n", whole=True)) == {"a": [2000, 1500], "b": [3, 4]}
    with pytest.raises(UserError, match=r"line 2: a = '2\.5': write a whole number"):
        read(tmp_path, "a\n2.5\n", whole=True)


def test_a_trace_past_a_limit_is_refused(tmp_path, monkeypatch):
    with pytest.raises(UserError, match="2001 sites"):
        read(tmp_path, ",".join(f"s{n}" for n in range(2001)) + "\n" + ",".join("1" * 2001))
    monkeypatch.setattr(tables, "MAX_TRACE_CELLS", 4)
    with pytest.raises(UserError, match="line 4: a trace may hold 4 numbers"):
        read(tmp_path, PLAIN)


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", ["100", "160"]),
        ("minute", ["5", "6"]),
        ("time_ms", ["0", "60000"]),
        ("when", ["23:59:30", "00:00:30"]),
        ("when", ["2025-01-31T08:00:00Z", "2025-01-31T09:01:00+01:00"]),
        ("when", ["1/31/2025 8:00 AM", "1/31/2025 8:01 AM"]),
    ],
)
def test_times_come_as_seconds_from_the_first_row(tmp_path, heading, times):
    trace = read(tmp_path, f"{heading},a\n{times[0]},1\n{times[1]},2\n")
    assert (trace.times, trace.times_s(), trace.slots) == (times, [0, 60], 2)


@pytest.mark.parametrize(("times", "words"), [(("01/02/2025", "01/03/2025"), "either way"), (("5", "4"), "Sort")])
def test_doubtful_times_are_refused_only_when_asked_for(tmp_path, times, words):
    trace = read(tmp_path, f"time,a\n{times[0]},1\n{times[1]},2\n")
    with pytest.raises(UserError, match=words):
        trace.times_s()


@given(st.text(alphabet='ab,;\t"\n019.-e: #', max_size=40))
def test_any_text_is_read_or_refused_with_a_message(tmp_path, text):
    try:
        trace = read(tmp_path, "x,y\n1,2\n" + text)
    except UserError as error:
        assert "line" in str(error)
    else:
        assert {len(values) for values in trace.columns.values()} == {trace.slots}


def test_written_text_is_no_formula_and_reads_back(tmp_path):
    path = tmp_path / "out.csv"
    names = ["=1+1", "@a", "-b", 'c;=2,"d"']
    write_csv(path, names, [[1, 2.125, 3, 4]])
    assert next(csv.reader(path.read_text().splitlines())) == ["'=1+1", "'@a", "'-b", 'c;=2,"d"']
    assert columns(read_trace(path)) == dict(zip(names, ([1], [2.125], [3], [4]), strict=True))
