import subprocess
import sys
import threading

import pytest

from edgesteer_agent.capacity import container
from edgesteer_agent.capacity.container import Container, NoSample
from edgesteer_agent.capacity.cpu import CpuModel, CpuSample, Span
from edgesteer_agent.capacity.engine import Engine, cpu_limit
from edgesteer_agent.readings import Timing


@pytest.mark.parametrize(
    ("config", "cpus"),
    [
        ({"NanoCpus": 250_000_000}, 0.25),
        ({"CpuQuota": 30_000, "CpuPeriod": 20_000}, 1.5),
        ({"CpuQuota": 50_000, "CpuPeriod": 0}, 0.5),
        ({"CpusetCpus": "0-2,5,2"}, 4),
        ({"NanoCpus": 3 * 10**9, "CpusetCpus": "1"}, 1),
        ({"NanoCpus": 0, "CpuQuota": -1, "CpusetCpus": "", "CpuShares": 2}, 8),
        ({"CpuQuota": 6_400_000}, 8),
    ],
)
def test_the_tightest_limit_counts(config, cpus):
    assert cpu_limit(config, online=8) == cpus


def model_with(cpus):
    model = CpuModel()
    model.set_limit(cpus)
    return model


def serve(model, seconds, rps, cost_s, latency_s, idle_cpus=0.0, errors=0):
    for _ in range(seconds):
        model.learn(Span(1.0, rps * cost_s + idle_cpus, rps, errors, [latency_s] * rps))
    return model.capacity()


def test_capacity_is_the_limit_over_the_cost_and_follows_a_new_limit_at_once():
    model = model_with(0.25)
    assert model.capacity()[:2] == (1, None)
    assert serve(model, 2, 10, 0.01, 0.01)[:2] == (1, pytest.approx(25))
    model.set_limit(3)
    assert model.capacity()[:2] == (3, pytest.approx(300))


def test_a_queue_for_the_cpu_changes_neither_rate_nor_workers():
    model = model_with(2)
    serve(model, 5, 50, 0.01, 0.01)
    assert serve(model, 600, 200, 0.01, 2.0)[:2] == (2, pytest.approx(200))


def test_a_dearer_request_is_learned_within_half_a_minute():
    model = model_with(1)
    serve(model, 600, 20, 0.01, 0.01)
    assert serve(model, 30, 20, 0.03, 0.03).rps == pytest.approx(33.3, rel=0.05)


def test_background_work_through_a_quiet_night_is_no_cost_of_a_request():
    model = model_with(1)
    serve(model, 30_000, 0, 0, 0, idle_cpus=0.1)
    assert serve(model, 3, 2, 0.01, 0.01, idle_cpus=0.1).rps == pytest.approx(90)


def test_a_request_that_takes_many_seconds_is_not_idleness():
    model = model_with(1)
    for _ in range(5):
        serve(model, 4, 0, 0, 0, idle_cpus=1)
        serve(model, 1, 1, 1.0, 5.0)
    assert model.capacity()[:2] == (1, pytest.approx(0.2))


def test_quick_errors_never_look_like_capacity():
    model = model_with(1)
    serve(model, 5, 20, 0.01, 0.01)
    assert serve(model, 60, 500, 0.0001, 0.001, errors=500).rps == pytest.approx(100)


def test_a_service_that_mostly_waits_gets_the_workers_to_fill_its_cpu():
    assert serve(model_with(1), 5, 50, 0.001, 0.1)[:2] == (100, pytest.approx(1000))


def test_a_slow_start_or_a_slow_spell_under_light_load_changes_nothing():
    model = model_with(0.5)
    serve(model, 1, 2, 0.01, 3.0)
    assert serve(model, 10, 3, 0.01, 0.01)[:2] == (1, pytest.approx(50))
    assert serve(model, 20, 3, 0.01, 0.05)[:2] == (1, pytest.approx(50))


def test_a_queue_with_cpu_to_spare_shows_a_ceiling_that_lifts_again():
    model = model_with(1)
    serve(model, 5, 20, 0.001, 0.1)
    assert serve(model, 3, 40, 0.001, 0.9)[:2] == (4, pytest.approx(40, rel=0.05))
    assert serve(model, 400, 20, 0.001, 0.1).rps == pytest.approx(1000)


class Scripted:
    """A `Container` whose samples the test hands over in place of the thread."""

    def __init__(self, monkeypatch, workers):
        handed = threading.Event()
        monkeypatch.setattr(container, "_watch", lambda _, samples: (setattr(self, "samples", samples()), handed.set()))
        self.source, self.now, self.used_s = Container(None, workers), 0.0, 0.0
        assert handed.wait(30)

    def run(self, seconds, cpus, cost_s=0.01, latency_s=0.01):
        for _ in range(seconds):
            self.now, self.used_s = self.now + 1, self.used_s + 10 * cost_s
            if cpus is not None:
                self.samples.append(CpuSample(self.now, cpus, self.used_s))
            timings = [Timing(".local", self.now - tenth / 10, latency_s) for tenth in range(10)]
            self.source.observe(timings, 10, 0, self.now)
        return self.source.capacity()


def test_a_stopped_container_has_no_capacity_and_returns_with_what_was_learned(monkeypatch):
    scripted = Scripted(monkeypatch, None)
    assert scripted.run(3, 0.5).rps == pytest.approx(50)
    assert scripted.run(1, 0).rps == 0
    scripted.used_s = 0
    assert scripted.run(1, 0.5).rps == pytest.approx(50)


def test_samples_that_fall_between_readings_add_no_noise(monkeypatch):
    scripted, rates = Scripted(monkeypatch, None), []
    for reading in range(1, 40):
        now = reading * 0.55
        if (sampled_at := now // 0.9 * 0.9) > now - 0.55:
            scripted.samples.append(CpuSample(sampled_at, 2, sampled_at))
        scripted.source.observe([], 55, 0, now)
        rates.append(scripted.source.capacity().rps)
    assert rates[5:] == pytest.approx([200] * 34, rel=0.01)


def test_known_workers_cap_a_service_that_waits_and_the_cpu_caps_one_that_works(monkeypatch):
    assert Scripted(monkeypatch, 4).run(5, 1, cost_s=0.001, latency_s=0.1)[:2] == (4, pytest.approx(40))
    assert Scripted(monkeypatch, 4).run(5, 0.5)[:2] == (1, pytest.approx(50))


def test_when_docker_falls_silent_the_timings_take_over(monkeypatch):
    scripted = Scripted(monkeypatch, None)
    assert scripted.run(3, 4).rps == scripted.run(20, None).rps == pytest.approx(400)
    assert scripted.run(20, None).rps == pytest.approx(100)


def test_a_docker_that_hangs_holds_nobody_up():
    asked = threading.Event()
    source = Container(lambda: (asked.set(), threading.Event().wait()), None)
    assert asked.wait(30)
    source.observe([], 0, 0, 1.0)
    assert source.capacity()[:2] == (1, None)


def test_the_docker_package_loads_quietly_and_without_the_encoding_tables():
    code = "import sys, edgesteer_agent.capacity.engine; print({'docker', 'charset_normalizer'} & {*sys.modules})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("{'docker'}\n", "")


def test_a_missing_socket_gives_the_cause_and_the_fix(tmp_path):
    with pytest.raises(NoSample, match=r"none\.sock.*may open its socket"):
        Engine("inspect", tmp_path / "none.sock").sample()
