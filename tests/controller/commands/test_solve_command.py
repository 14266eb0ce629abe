import json

import pytest
from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from edgesteer_controller.problem import file as problem_file
from tests.support.basics import edgesteer
from tests.support.slots import TWO_SITES

LINE = json.dumps(TWO_SITES)
BEST = [[22, 8], [0, 10]]


def run(data, *flags):
    return CliRunner().invoke(main, ["solve", "-", *flags], input=data, catch_exceptions=False)


def plans(result):
    return [json.loads(line)["flows"] for line in result.stdout.splitlines()]


def changed(**changes):
    return json.dumps({**TWO_SITES, **changes})


def test_the_command_prints_one_answer_for_a_file(tmp_path):
    run(LINE)  # Compiles here, once, so that the command finds the cache.
    path = tmp_path / "slot.json"
    path.write_text(json.dumps(TWO_SITES, indent=2))
    result = edgesteer("solve", path)
    answer = json.loads(result.stdout)
    assert (result.returncode, result.stderr, answer.pop("flows")) == (0, "", BEST)
    assert answer.pop("seconds") > 0
    assert answer == pytest.approx({"delay_s": 0.21, "cost": 16, "objective": 0.21, "lower_bound": 0.21})


@pytest.mark.parametrize("flags", [(), ("--warm",)])
def test_many_problems_are_answered_in_order(flags):
    result = run("\n".join(changed(requests=[count, 0]) for count in range(600)), *flags)
    assert [sum(flows[0]) for flows in plans(result)] == list(range(600))


@pytest.mark.parametrize(
    "data",
    [
        f"\ufeff{LINE}\r\n\r\n\ufeff{LINE}\r\n".encode(),
        f"{LINE}\r\n{LINE}".encode("utf-16"),
        f"[{LINE},\n{LINE}]",
        2 * f'{{"name": "Köln", "problem": {LINE}, "objective": 1}}\n'.encode("cp1252"),
        2 * LINE.upper(),
        2 * LINE.replace('"model": "shared"', '"rtt_s": null'),
    ],
    ids=["marks and blank lines", "utf-16", "list", "wrapped", "capitals", "defaults"],
)
def test_files_as_people_save_them_give_the_same_answers(data):
    assert plans(run(data)) == [BEST, BEST]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (changed(capacity=[1, 1]), 'unknown key; did you mean "capacity_hz"?'),
        (changed(requests=[1, -1]), "requests[1] = -1"),
        (changed(v=float("nan")), "v = nan"),
        (changed(capacity_hz=[0, 0]), "site 0 has no capacity"),
        ('{"requests": [1]}', "capacity_hz is missing"),
        ('{"v": 1, "V": 2}', "there twice"),
        (LINE[:-20], "not valid JSON at line 3"),
        (LINE.replace('"', "“"), "straight quotes"),
        ("[1, 2]", "write a JSON object"),
        ("[" * 100_000, "nested too deeply"),
        ("9" * 10_000, "thousands of digits"),
    ],
    ids=range(11),
)
def test_a_bad_line_gets_one_message_and_earlier_answers_stay(line, message):
    result = run(f"{LINE}\n\n{line}")
    assert (result.exit_code, plans(result)) == (1, [BEST])
    assert result.stderr.startswith("Error: standard input, line 3: ")
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def test_empty_missing_and_oversized_input_is_refused(tmp_path, monkeypatch):
    assert "there is no problem in it" in run(" \n").stderr
    assert "cannot read the file" in CliRunner().invoke(main, ["solve", str(tmp_path / "none.json")]).stderr
    monkeypatch.setattr(problem_file, "MAX_FILE_BYTES", len(LINE) - 1)
    assert "over the limit" in run(LINE).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--option", "particles"], "key=value"),
        (["--option", "particles=5"], "particles = '5': the exact solver has no options"),
        (["--model", "mine.safetensors"], "model = 'mine.safetensors'"),
        (["--deadline", "soon"], "write a number and a unit"),
    ],
)
def test_bad_flags_are_refused(flags, message):
    result = run(LINE, *flags)
    assert result.exit_code != 0
    assert message in result.stderr


def test_a_plan_cut_short_by_the_deadline_says_so():
    result = run(changed(energy_factor=1, backlog=1), "--deadline", "0s")
    assert (result.exit_code, len(plans(result))) == (0, 1)
    assert "not proved optimal" in result.stderr
