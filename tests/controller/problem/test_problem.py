import dataclasses
import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgesteer_controller.api import Problem, UserError
from edgesteer_controller.problem.validation import MAX_SITES
from tests.support.slots import TWO_SITES, two_sites


def test_a_problem_keeps_its_own_read_only_copy():
    capacity_hz = np.array([100.0, 100.0])
    problem = two_sites(capacity_hz=capacity_hz)
    capacity_hz[0] = -1
    assert problem.capacity_hz.tolist() == [100, 100]
    with pytest.raises(ValueError, match="read-only"):
        problem.capacity_hz[0] = -1
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.v = 2


def test_diagonals_are_ignored_whatever_they_hold():
    problem = two_sites(link_cost=[[None, 2], [3, -1]], rtt_s=np.array([[math.nan, 1], [1, math.inf]]))
    assert problem.link_cost.tolist() == [[0, 2], [3, 0]]
    assert problem.rtt_s.tolist() == [[0, 1], [1, 0]]


def test_arrays_of_any_order_and_type_mean_the_same():
    problem = two_sites(link_cost=np.array([[0, 3], [2, 0]], np.int8).T, requests=(30.0, np.uint8(10)), model=" Queue")
    assert problem.link_cost.flags.c_contiguous
    assert (problem.link_cost.tolist(), problem.requests.tolist()) == ([[0, 2], [3, 0]], [30, 10])
    assert problem.model == "queue"


def test_replace_checks_what_changes_and_shares_the_rest():
    problem = two_sites()
    busier = dataclasses.replace(problem, requests=[50, 10])
    assert busier.packed.requests.tolist() == [50, 10]
    assert busier.link_cost is problem.link_cost
    with pytest.raises(UserError, match=r"requests\[0\]"):
        dataclasses.replace(problem, requests=[-1, 10])
    with pytest.raises(UserError, match="each of the 3 sites"):
        dataclasses.replace(problem, requests=[1, 2, 3])


def test_repricing_leaves_the_first_problem_alone():
    problem = two_sites()
    dearer = problem.repriced(v=2, backlog=5)
    assert (dearer.v, dearer.backlog, dearer.packed.v, dearer.packed.backlog) == (2, 5, 2, 5)
    assert (problem.backlog, problem.packed.backlog) == (0, 0)
    with pytest.raises(UserError, match="backlog = -1"):
        problem.repriced(1, -1)


def test_a_problem_survives_pickling_for_other_processes():
    copy = pickle.loads(pickle.dumps(two_sites(workers=[2, 3])))
    assert copy.workers.tolist() == [2, 3]
    assert not copy.packed.workers.flags.writeable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "shard"}, "model = 'shard': did you mean \"shared\"?"),
        ({"requests": []}, "requests = []: write a list"),
        ({"requests": [1.5, 2]}, "requests[0] = 1.5: write a whole number"),
        ({"requests": [1, 10**13]}, "from 0 to 1e+12"),
        ({"requests": [1, 10**400]}, "at most 1e+30"),
        ({"requests": [1, True]}, "requests[1] = True: write a number"),
        ({"requests": [1] * (MAX_SITES + 1)}, "over the limit of 3000"),
        ({"capacity_hz": [1]}, "capacity_hz = [1]: write a list with one number for each of the 2 sites"),
        ({"capacity_hz": [1, "2"]}, "capacity_hz[1] = '2'"),
        ({"capacity_hz": [1, 1e-320]}, "write 0, or a number from 1e-30"),
        ({"bandwidth_bps": [[0, 1], [1]]}, "bandwidth_bps[1] = [1]"),
        ({"link_cost": [[0, 1], [math.nan, 0]]}, "link_cost[1][0] = nan"),
        ({"rtt_s": [[0, -1], [1, 0]]}, "rtt_s[0][1] = -1"),
        ({"v": math.inf}, "v = inf"),
        ({"v": "auto"}, "v = 'auto': write a number"),
        ({"slot_s": 0}, "slot_s = 0"),
    ],
)
def test_a_bad_value_is_named_with_its_fix(change, message):
    with pytest.raises(UserError, match=re.escape(message)):
        two_sites(**change)


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, min_size=1, max_size=2) | st.dictionaries(st.text(max_size=1), inner, max_size=2),
    max_leaves=6,
)


@pytest.mark.parametrize("key", ["model", "requests", "capacity_hz", "link_cost", "workers", "v"])
@given(value=JSON_VALUES)
def test_any_value_gives_finite_numbers_or_one_line_of_advice(key, value):
    try:
        problem = Problem(**{**TWO_SITES, key: value})
    except UserError as error:
        assert "\n" not in str(error)
    else:
        assert all(np.isfinite(part).all() for part in problem.packed)
