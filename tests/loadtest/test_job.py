import pytest

from edgesteer_loadtest.load.job import Job, SiteLoad

WAVE = SiteLoad("a", "", [1000, 0, 200])


def test_arrivals_follow_the_profile_and_repeat_it():
    arrivals_s = list(Job(sites=[WAVE], step_s=2, duration_s=7).arrivals_s(WAVE))
    counts = [sum(int(at_s) == second for at_s in arrivals_s) for second in range(8)]
    assert counts == pytest.approx([1000, 1000, 0, 0, 200, 200, 1000, 0], rel=0.2)
    assert arrivals_s == sorted(arrivals_s)


def test_arrivals_depend_on_the_seed_alone():
    first, again, other = (list(Job(sites=[WAVE], seed=seed, duration_s=1).arrivals_s(WAVE)) for seed in (1, 1, 2))
    assert first == again != other


def test_a_site_with_no_load_has_no_arrivals_even_in_an_endless_job():
    idle = SiteLoad("a", "", [0, 0])
    assert list(Job(sites=[idle]).arrivals_s(idle)) == []


def test_the_rate_asked_for_is_the_mean_over_the_span():
    assert Job(sites=[WAVE], step_s=2).asked_per_s(WAVE, 1, 5) == pytest.approx((1000 + 200) / 4)


def test_users_ask_for_one_request_in_each_think_time():
    users = SiteLoad("a", "", [100], closed_loop=True)
    assert Job(sites=[users], think_s=2).asked_per_s(users, 0, 5) == 50
    assert Job(sites=[users], think_s=0).asked_per_s(users, 0, 5) is None
