import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from edgesteer_controller.api import Infeasible, InfeasiblePlan, Problem, Solution, UserError, evaluate, solve
from edgesteer_controller.problem.data import MODELS
from edgesteer_controller.solvers import exact, interface
from tests.support.slots import brute_force_optimum, link_limits, milp_optimum, random_problem, two_sites

every_model = pytest.mark.parametrize("model", MODELS)
with_and_without_energy = pytest.mark.parametrize("energy", [False, True], ids=["plain", "energy"])


def assert_optimal(solution, optimum, tolerance=1e-8):
    assert solution.objective == pytest.approx(optimum, rel=tolerance, abs=0)
    assert optimum * (1 - tolerance) <= solution.lower_bound <= optimum * (1 + 1e-12)


def assert_proved(solution):
    assert solution.objective * (1 - 1e-8) <= solution.lower_bound <= solution.objective


@every_model
@with_and_without_energy
def test_it_matches_brute_force(model, energy):
    for seed in range(60):
        problem = random_problem(seed, model, 1 + seed % 3, 4, energy)
        assert_optimal(solve(problem), brute_force_optimum(problem))


@every_model
@with_and_without_energy
def test_it_matches_a_milp_solver(model, energy):
    for seed in range(5):
        problem = random_problem(seed, model, 6, 7, energy)
        solution, optimum = solve(problem), milp_optimum(problem)
        assert solution.objective == pytest.approx(optimum, rel=1e-6)
        assert solution.lower_bound <= optimum * (1 + 1e-12)


@every_model
def test_it_finds_the_best_set_of_empty_servers(model):
    """Each set's plan is also a plan of the whole problem, and one of them is its best."""
    emptied = 0
    for seed in range(6):
        problem = random_problem(seed, model, 6, 12, energy=True)
        objectives = []
        for is_open in itertools.product([0, 1], repeat=problem.sites):
            smaller = replace(problem, capacity_hz=problem.capacity_hz * is_open)
            if (link_limits(smaller).sum(axis=1) >= problem.requests).all():
                objectives.append(solve(smaller).objective)
        solution = solve(problem)
        assert_optimal(solution, min(objectives))
        emptied += np.count_nonzero((solution.flows.sum(axis=0) == 0) & (problem.requests * problem.capacity_hz > 0))
    assert emptied > 0


@every_model
@pytest.mark.parametrize("most_requests", [40, 10**5, 10**12])
def test_larger_fleets_are_proved_optimal_at_any_number_of_requests(model, most_requests):
    for seed in range(12):
        assert_proved(solve(random_problem(seed, model, 40, most_requests)))


@every_model
def test_no_single_request_has_a_better_place(model):
    problem = random_problem(3, model, 16, 500)
    solution = solve(problem)
    for site, old in np.argwhere(solution.flows):
        for new in np.flatnonzero(solution.flows[site] < link_limits(problem)[site]):
            flows = solution.flows.copy()
            flows[site, old] -= 1
            flows[site, new] += 1
            assert evaluate(problem, flows).objective >= solution.objective * (1 - 1e-12)


@every_model
@with_and_without_energy
@pytest.mark.parametrize("scale", [1e-24, 1e24])
def test_the_units_do_not_change_the_optimum(model, energy, scale):
    for seed in range(8):
        problem = random_problem(seed, model, 6, 30, energy)
        assert_optimal(
            solve(problem.repriced(problem.v * scale, problem.backlog * scale)), solve(problem).objective * scale
        )


def test_a_site_may_forward_its_own_requests_while_it_serves_others():
    chain = [[0, 1e9, 0], [0, 0, 1e9], [0, 0, 0]]
    problem = Problem("shared", [60_000, 10_000, 0], [1, 1, 1], chain, np.ones((3, 3)), 1, 1)
    assert solve(problem).flows.tolist() == [[30_000, 30_000, 0], [0, 0, 10_000], [0, 0, 0]]


def test_a_queue_fills_a_narrow_link_and_no_more():
    problem = two_sites(model="queue", requests=[150, 0], bandwidth_bps=[[0, 0.3], [0, 0]], request_bits=0.1)
    assert solve(problem).flows.tolist() == [[147, 3], [0, 0]]


def test_nothing_is_forwarded_for_no_gain():
    for model in MODELS:
        assert solve(two_sites(model=model, v=0)).flows.tolist() == [[30, 0], [0, 10]]


def test_a_fleet_with_no_requests_needs_no_server():
    solution = solve(two_sites(requests=[0, 0], capacity_hz=[0, 0], energy_factor=1, backlog=1))
    assert (solution.flows.any(), solution.objective, solution.lower_bound) == (False, 0, 0)


@every_model
@with_and_without_energy
def test_a_warm_start_from_any_other_problem_gives_the_same_optimum(model, energy):
    earlier = Solution(np.full((8, 8), -5), 0, 0, 0, hint="another solver's")
    for seed in range(20):
        problem = random_problem(seed, model, 8 - (seed % 7 == 6), 10 ** (1 + seed % 3), energy)
        problem = problem.repriced(problem.v * 1e15 ** (seed % 2), problem.backlog * 1e15 ** (seed % 2))
        optimum = solve(problem).objective
        earlier = solve(problem, warm_start=earlier)
        assert_optimal(earlier, optimum)
        assert_optimal(solve(problem, warm_start=earlier), optimum)


@every_model
def test_with_no_time_a_large_fleet_still_gets_a_plan_and_a_true_bound(model):
    problem = random_problem(1, model, 400, 10**6)
    problem = replace(
        problem, capacity_hz=problem.capacity_hz + 1e5, bandwidth_bps=problem.bandwidth_bps + 1e9, backlog=0, rtt_s=None
    )
    best, hurried = solve(problem), solve(problem, deadline_s=0)
    assert hurried.lower_bound <= best.objective < hurried.objective
    assert hurried.objective <= evaluate(problem, np.diag(problem.requests)).objective
    assert solve(problem, deadline_s=0, warm_start=best).objective == pytest.approx(best.objective)


@every_model
def test_with_no_time_a_stale_plan_is_repaired(model):
    """Demand has grown, so the stale plan's rows no longer add up. It is still a better start than none."""
    before = random_problem(4, model, 400, 10**3)
    problem = replace(before, requests=before.requests + (before.requests > 0) * (before.capacity_hz > 0))
    stale = replace(solve(before), hint=None)
    hurried = solve(problem, deadline_s=0, warm_start=stale)
    assert hurried.lower_bound <= solve(problem).objective <= hurried.objective < solve(problem, deadline_s=0).objective


@every_model
def test_branch_and_bound_cut_short_keeps_a_true_bound(model):
    gaps = []
    for seed in range(20):
        problem = random_problem(seed, model, 8, 10, energy=True)
        optimum, hurried = solve(problem).objective, solve(problem, deadline_s=0)
        assert hurried.lower_bound <= optimum <= hurried.objective * (1 + 1e-9)
        gaps.append(optimum - hurried.lower_bound)
    assert max(gaps) > 1e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bandwidth_bps": [[0, 1], [0, 0]]}, "no open link"),
        ({"model": "queue", "bandwidth_bps": [[0, 1], [45, 0]]}, "carry only 9"),
    ],
)
def test_requests_that_reach_no_server_name_their_site(change, cause):
    with pytest.raises(Infeasible, match=f"site 1 has no capacity.*{cause}") as caught:
        solve(two_sites(capacity_hz=[100, 0], **change))
    assert caught.value.site == 1


def test_a_solver_that_errs_is_caught_before_its_plan_leaves(monkeypatch):
    monkeypatch.setattr(interface, "_ready", lambda *_: lambda *_, **__: interface.Found(np.ones((2, 2), int)))
    with pytest.raises(InfeasiblePlan):
        solve(two_sites())


def test_unknown_solvers_and_options_are_refused():
    with pytest.raises(UserError, match='did you mean "exact"'):
        solve(two_sites(), "exakt")
    with pytest.raises(UserError, match="particles = 5: the exact solver has no options"):
        solve(two_sites(), options={"particles": 5})


@every_model
def test_warming_up_with_energy_reaches_branch_and_bound(model, monkeypatch):
    """Or else its compile time would count in the first hard problem's `seconds`."""
    trees = []
    monkeypatch.setattr(exact, "Tree", lambda *parts, build=exact.Tree: trees.append(build(*parts)) or trees[-1])
    interface._ready.cache_clear()
    interface.warm_up("exact", model, energy=True)
    assert trees


def test_after_warming_up_a_late_solve_has_nothing_to_compile():
    script = (
        "from edgesteer_controller.solvers import exact, interface\ninterface.warm_up()\nassert exact.repair.signatures"
    )
    interface.warm_up()  # Compiles here, once, so that the other process finds the cache.
    subprocess.run([sys.executable, "-c", script], check=True)
