"""Mean latency while one process is dead for 15 s, as a ratio to the calm before; and how soon things are back.

python -m benchmarks.kills [--proxy haproxy|envoy]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean

from edgesteer_common.proxies import DEFAULT_PROXY, PROXIES
from tests.support.basics import wait_for
from tests.support.fleet import Fleet
from tests.support.traffic import Load, call

DEAD_S = 15


def seconds_until(condition: Callable[[], object]) -> float:
    started = time.monotonic()
    wait_for(condition, "recovery", every=0.02)
    return time.monotonic() - started


def under_load(port: int) -> tuple[float, int]:
    """Mean latency and failures, at 1.5 times the site's capacity."""
    with Load(port, 75) as load:
        time.sleep(DEAD_S)
    return fmean(answer.seconds for answer in load.answers), len(load.failures())


def measure(fleet: Fleet, proxy: str) -> Iterator[str]:
    controller = fleet.controller(slot="1s")
    agents = [fleet.agent(name, proxy, workers, 0.04) for name, workers in (("hot", 2), ("helper", 4), ("other", 2))]
    hot = agents[0]
    controller.wait().wait_for_plans(*agents)
    calm_s, failed = under_load(hot.port)
    yield f"calm: mean {calm_s * 1000:.1f} ms, {failed} failed"
    victims = {
        "controller": controller,
        "broker": fleet.broker,
        "the hot site's agent": hot,
        "a peer's agent": agents[1],
    }
    for name, victim in victims.items():
        with Load(hot.port, 75):
            controller.wait_slots(3)
            victim.kill()
        mean_s, failed = under_load(hot.port)
        yield f"{name} dead: {mean_s / calm_s:.2f} of the calm mean, {failed} failed"
        victim.start()
        controller.wait().wait_slots(1)
        controller.wait_for_plans(*agents)

    hot.service.stop()
    wait_for(lambda: call(hot.port).status == 200, "a peer to take over")
    pid = hot.proxy_pid
    hot.kill_proxy()
    back_s = seconds_until(lambda: hot.proxy_pid != pid and call(hot.port).status == 200)
    yield f"a killed proxy forwards again after {back_s:.2f} s"

    standby = fleet.controller(slot="1s").wait()
    standby.wait_slots(3)
    controller.kill()
    yield f"a standby leads after {seconds_until(lambda: standby.service()['leading']):.1f} slots"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--proxy", choices=PROXIES, default=DEFAULT_PROXY)
    proxy = parser.parse_args().proxy
    with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
        for line in measure(fleet, proxy):
            print(line, flush=True)
