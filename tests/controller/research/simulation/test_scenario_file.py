import pytest

from edgesteer_common.errors import UserError
from edgesteer_controller.research.simulation.scenario_file import load_scenario

VERSION_1 = {
    "version": "1",
    "trace": '"demand.csv"',
    "budget": "2.5",
    "cycles_per_request": "1e6",
    "request_bits": "8e3",
    "capacity_hz": "[1e9, 2e9]",
    "bandwidth_bps": "[[0, 1e8], [2e8, 0]]",
    "link_cost": "3",
}
DEMAND = "Köln,Plant 2\n5,1\n7,0\n"


def load(folder, demand=DEMAND, encoding="utf-8", **changes):
    lines = [f"{key} = {value}" for key, value in (VERSION_1 | changes).items() if value is not None]
    (folder / "demand.csv").write_text(demand, encoding)
    (folder / "plant.toml").write_text("\r\n".join(lines), encoding)
    return load_scenario(folder / "plant.toml")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"encoding": "utf-16", "demand": "sep=;\nWeek 3\nZeit;Köln;Plant 2\n08:00;5,0;1\n;;\n08:10;7;0\n"},
        {"encoding": "cp1252", "budget": None, "Budget": '"2,5"', "V": '"Auto"', "model": '"SHARED"'},
        {"link_cost": '"3"'},
        {"trace": r"'.\Demand.CSV'"},
        {"demand": "Takt,Köln,Plant 2\n1,5,1\n2,7,0\n"},
        {"capacity_hz": '{ "plant 2" = 2e9, "KÖLN" = 1e9 }'},
        {"sites": '["Köln", "Plant 2"]', "demand": "PLANT 2,other,köln\n1,9,5\n0,9,7\n"},
    ],
)
def test_a_scenario_as_people_save_it_gives_the_clean_result(tmp_path, changes):
    scenario = load(tmp_path, **changes)
    assert (scenario.sites, scenario.budget, scenario.v) == (("Köln", "Plant 2"), 2.5, "auto")
    assert scenario.requests.tolist() == [[5, 1], [7, 0]]
    assert scenario.problem(1).capacity_hz.tolist() == [1e9, 2e9]
    assert scenario.fleet.link_cost.tolist() == [[0, 3], [3, 0]]


def test_a_queue_scenario_takes_workers_a_capacity_trace_and_no_budget(tmp_path):
    (tmp_path / "capacity.csv").write_text("slot,plant 2,Köln\n0,2e9,1e9\n1,4e9,0\n")
    queue = {"model": '"queue"', "workers": "[2, 4]", "slot_s": "0.5", "rtt_s": "0.01", "budget": None}
    scenario = load(tmp_path, capacity_hz=None, capacity_trace='"capacity.csv"', **queue)
    second = scenario.problem(1)
    assert (second.capacity_hz.tolist(), second.workers.tolist(), second.slot_s) == ([0, 4e9], [2, 4], 0.5)
    assert scenario.budget is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"budgett": "1"}, 'plant.toml: budgett = 1: unknown key; did you mean "budget"'),
        ({"budget": "-1"}, "plant.toml: budget = -1"),
        ({"v": "0"}, 'plant.toml: v = 0: write "auto", or a number above 0'),
        ({"period_slots": "0"}, "period_slots = 0"),
        ({"version": "2"}, "from a newer edgesteer"),
        ({"link_cost": None}, "link_cost is missing"),
        ({"link_cost": "[[0, 1], [1]]"}, r"plant.toml: link_cost\[1\] = \[1\].*2 sites in demand.csv"),
        ({"link_cost": "[[0, -1], [1, 0]]"}, r"plant.toml: link_cost\[0\]\[1\] = -1"),
        ({"link_cost": "1" + "0" * 400}, "plant.toml: link_cost"),
        ({"capacity_hz": "[1, 2, 3]"}, "capacity_hz = .*2 sites: Köln, Plant 2"),
        ({"capacity_hz": None}, "exactly one of the two"),
        ({"capacity_hz": "[0, 1]", "bandwidth_bps": "0"}, "plant.toml: in slot 1, at Köln"),
        ({"sites": '["Köln", "Plant2"]'}, 'did you mean "Plant 2"'),
        ({"trace": '"gone.csv"'}, "gone.csv: cannot read"),
        ({"demand": "a,b\n1,2\n1,2.5\n"}, "demand.csv: line 3: b = '2.5': write a whole number"),
        ({"demand": "a,b\n1,2\n1,1e13\n"}, "demand.csv: b = 1e.13: write at most"),
    ],
)
def test_a_bad_scenario_is_refused_with_the_file_key_value_and_fix(tmp_path, changes, words):
    with pytest.raises(UserError, match=words):
        load(tmp_path, **changes)
