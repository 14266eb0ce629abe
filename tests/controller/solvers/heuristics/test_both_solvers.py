"""What hh and il both promise. `solve` checks every plan for feasibility, so a plan that comes back is feasible."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from edgesteer_common.errors import UserError
from edgesteer_controller.problem.data import MODELS, Infeasible, Problem
from edgesteer_controller.problem.model import evaluate
from edgesteer_controller.research.learning.fleets import GENERATORS
from edgesteer_controller.solvers.hh.roles import ISOLATED, SINK, SOURCE
from edgesteer_controller.solvers.interface import solve

pytestmark = [pytest.mark.parametrize("solver", ["hh", "il"]), pytest.mark.filterwarnings("error::RuntimeWarning")]


def drawn(generator, sites, count):
    random = np.random.default_rng(77)
    return [GENERATORS[generator](random, sites) for _ in range(count)]


def mean_gap(solver, problems):
    return np.mean([solve(problem, solver).objective / solve(problem).objective - 1 for problem in problems])


@st.composite
def awkward_problems(draw):
    sites = draw(st.integers(1, 10))
    amount = st.sampled_from([0, 1e-30, 0.3, 1, 1, 7, 50, 1e30])

    def each(values):
        return st.lists(values, min_size=sites, max_size=sites)

    return Problem(
        draw(st.sampled_from(MODELS)),
        draw(each(st.sampled_from([0, 1, 5, 40, 3000, 10**12]))),
        draw(each(amount)),
        draw(each(each(amount))),
        draw(each(each(amount))),
        *draw(st.tuples(*[amount] * 5)),
        rtt_s=draw(each(each(amount))),
        workers=draw(each(st.integers(1, 64))),
    )


@given(problem=awkward_problems(), deadline_s=st.sampled_from([None, 0]))
@settings(max_examples=100)
def test_any_problem_gets_a_plan_with_three_roles_that_is_no_worse_than_staying_home(solver, problem, deadline_s):
    try:
        solution = solve(problem, solver, deadline_s=deadline_s)
    except Infeasible:
        assume(False)
    forwards = solution.flows - np.diag(solution.flows.diagonal())
    sends, takes = forwards.any(axis=1), forwards.any(axis=0)
    assert not (sends & takes).any()
    assert solution.roles.tolist() == np.select([sends, takes], [SOURCE, SINK], ISOLATED).tolist()
    if problem.capacity_hz.all():
        assert solution.objective <= evaluate(problem, np.diag(problem.requests)).objective * (1 + 1e-9)


def test_a_fleet_with_no_requests_and_no_servers_gets_an_empty_plan(solver):
    assert not solve(Problem("queue", [0, 0], [0, 0], np.ones((2, 2)), np.ones((2, 2)), 1, 1), solver).flows.any()


def test_a_site_without_a_server_fills_every_narrow_link_that_it_needs(solver):
    problem = Problem("queue", [12, 90, 0, 0], [0, 50, 50, 50], np.full((4, 4), 4), np.ones((4, 4)), 1, 1)
    assert solve(problem, solver).flows[0].tolist() == [0, 4, 4, 4]


@pytest.mark.parametrize(("sites", "count", "limit"), [(5, 30, 0.02), (30, 5, 0.03)])
def test_plans_on_the_papers_table_are_near_the_optimum(solver, sites, count, limit):
    assert 0 <= mean_gap(solver, drawn("paper", sites, count)) < limit


@pytest.mark.parametrize(("sites", "count"), [(2, 20), (6, 20), (40, 4)])
def test_live_plans_are_near_the_optimum_where_links_are_open_and_cost_the_same(solver, sites, count):
    links = np.ones((sites, sites))
    problems = [replace(one, bandwidth_bps=1e15 * links, link_cost=links) for one in drawn("live", sites, count)]
    assert mean_gap(solver, problems) < 0.01


def test_equal_seeds_give_equal_plans_and_others_do_not(solver):
    [problem] = drawn("paper", 20, 1)
    options = {"polish_rounds": 0, "seeding": "random"}
    plans = [solve(problem.repriced(1, 0), solver, seed=seed, options=options).flows.tolist() for seed in (1, 1, 2)]
    assert plans[0] == plans[1] != plans[2]


def test_a_deadline_ends_a_search_that_would_run_for_hours(solver):
    problem = drawn("paper", 100, 1)[0].repriced(1, 0)
    solution = solve(problem, solver, deadline_s=0.05, options={"improvisations": 10**7, "memory_size": 1000})
    assert solution.objective < 0.8 * evaluate(problem, np.diag(problem.requests)).objective


def test_a_warm_start_is_kept_when_the_search_finds_nothing_better(solver):
    problem = drawn("paper", 10, 1)[0].repriced(1, 0)
    good = solve(problem, solver)
    blind = {"memory_size": 2, "improvisations": 0, "polish_rounds": 0}
    assert solve(problem, solver, options=blind).objective > good.objective
    assert solve(problem, solver, options=blind, warm_start=good).objective == pytest.approx(good.objective, rel=1e-3)


def test_a_warm_start_over_links_and_servers_that_have_gone_does_no_harm(solver):
    before = Problem("queue", [190, 10, 10], [100] * 3, np.full((3, 3), 1e3), np.ones((3, 3)), 1, 1)
    after = replace(before, capacity_hz=[100, 0, 100], bandwidth_bps=np.full((3, 3), 30))
    assert solve(after, solver, warm_start=solve(before, solver)).flows.tolist() == [
        [160, 0, 30],
        [0, 0, 10],
        [0, 0, 10],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory_sise": 3}, 'did you mean "memory_size"'),
        ({"pitch_rate": "1.5"}, "pitch_rate = '1.5'"),
        ({"memory_size": 0}, "memory_size = 0"),
        ({"memory_size": 1000}, "800 or less for a fleet of 500 sites"),
    ],
)
def test_a_bad_option_is_named(solver, options, message):
    with pytest.raises(UserError, match=message):
        solve(drawn("paper", 500, 1)[0], solver, options=options)


def test_solving_loads_neither_torch_nor_the_exact_solver(solver):
    script = (
        "import sys; from edgesteer_controller.solvers.interface import warm_up;"
        f"warm_up({solver!r}); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert f"edgesteer_controller.solvers.{solver}" in modules
    assert not {"torch", "edgesteer_controller.solvers.exact"} & set(modules)
