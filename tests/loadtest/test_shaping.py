"""Links whose bandwidth the kernel limits. Each run is a process in a network namespace of its own."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.support.basics import EDGESTEER, edgesteer, need
from tests.support.leftovers import watched

KERNEL = ["experiment", "--links", "kernel", "--repeats", "1", "--json"]
# Half of the requests are uploads and half are downloads, so a direction that is not shaped halves the mean.
TRANSFERS = """
kinds.up = { share = 1, request_size = "100kB" }
kinds.down = { share = 1, answer_size = "100kB" }
service_time = "1ms"
"""
CALLERS_LIMITS = """
links = [{ from = "behind-link", to = "server", bandwidth = "4Mbit/s" }]
sites.behind-uplink = { workers = 0, rate = 4, uplink = "4Mbit/s" }
sites.behind-link = { workers = 0, rate = 4 }
sites.server = { workers = 8 }
"""
SERVERS_LIMIT = """
sites.caller = { workers = 0, rate = 4 }
sites.server = { workers = 8, uplink = "4Mbit/s" }
"""


@pytest.fixture(autouse=True)
def _namespaces():
    need("tc"), need("haproxy")
    if subprocess.run([need("unshare"), "--map-root-user", "--net", "true"], capture_output=True).returncode:
        pytest.skip("this user may not make network namespaces")


def test_links_and_uplinks_are_limited_both_ways_with_no_privilege_and_the_host_is_left_alone(tmp_path):
    plants = []
    for name, sites in (("callers", CALLERS_LIMITS), ("server", SERVERS_LIMIT)):
        (tmp_path / f"{name}.toml").write_text(TRANSFERS + sites)
        plants += ["--plant", tmp_path / f"{name}.toml"]
    unprivileged = [need("setpriv"), "--bounding-set=-sys_admin,-net_admin"] if os.geteuid() == 0 else []
    options = ["--policy", "round-robin", "--jobs", "2", "--warm-up", "0", "--duration", "3"]
    with watched(*unprivileged, *EDGESTEER, *KERNEL, *plants, *options) as run:
        run.wait_to_say("[2/2]")
        assert Path(f"/proc/{run.process.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink()
        assert run.finish() == 0, run.stderr
        results = json.loads(run.stdout)
    assert "htb" not in subprocess.check_output([need("tc"), "qdisc", "show", "dev", "lo"], text=True)
    pairs = [
        (live["sites"][site], figures)
        for live, simulated in zip(results["runs"], results["dispatcher_runs"], strict=True)
        for site, figures in simulated["sites"].items()
        if figures["requests"]
    ]
    assert len(pairs) == 3
    for live, simulated in pairs:
        assert (live["requests"], live["errors"]) == (simulated["requests"], 0)
        assert live["mean_ms"] > 0.8 * simulated["mean_ms"]


def test_own_gateways_cannot_be_shaped(plant_file):
    plant = plant_file('sites.a = { gateway = "http://127.0.0.1:1", rate = 1 }')
    assert "cannot reach your own gateways" in edgesteer(*KERNEL, "--plant", plant).stderr


def test_edgesteer_fails_nothing_behind_an_uplink_that_cannot_carry_what_it_would_like_to_forward(plant_file):
    """The busy site serves 20 pictures a second and is sent 21. Its uplink carries 5, and its peer is idle."""
    plant = plant_file("""
        service_time = "100ms"
        round_trip = "10ms"
        request_size = "100kB"
        request.timeout = "4s"
        sites.busy = { workers = 2, rate = 21, uplink = "4Mbit/s" }
        sites.idle = { workers = 8 }
    """)
    with watched(*EDGESTEER, *KERNEL, "--plant", plant, "--policy", "edgesteer", "--warm-up=0", "--duration=15") as run:
        assert run.finish() == 0, run.stderr
        (ours,) = json.loads(run.stdout)["runs"]
    assert ours["total"]["errors"] == 0
    assert ours["total"]["forwards"] > 15
