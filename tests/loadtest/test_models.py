"""Stand-ins and links, in simulated time."""

import pytest

from edgesteer_loadtest.model.clock import SimulatedClock
from edgesteer_loadtest.model.network import WaySpec, make_ways
from edgesteer_loadtest.model.services import StandInSpec, make_stand_in


def end_times(clock, starts):
    """Each start is a time, and a function that takes what to call at the end."""
    ends = {}
    for index, (at_s, start) in enumerate(starts):
        clock.run(until=at_s)
        start(lambda index=index: ends.update({index: clock.time()}))
    clock.run()
    return [ends.get(index) for index in range(len(starts))]


def served(serving, workers, requests, limit=100):
    """`requests` are times and seconds of work."""
    clock = SimulatedClock()
    stand_in = make_stand_in(clock, StandInSpec(serving, workers, 1.0, limit))
    return end_times(clock, [(at, lambda then, work=work: stand_in.admit(work, then)) for at, work in requests])


def carried(transfers, uplinks=(), links=(), delay_s=0):
    """`transfers` are times, pairs such as "ab", and bytes. Bandwidths are in bytes a second."""
    clock, links = SimulatedClock(), {pair: 8 * rate for pair, rate in dict(links).items()}
    specs = [WaySpec(a, b, delay_s, links.get(a + b)) for a in "abc" for b in "abc"]
    ways = make_ways(clock, specs, {site: 8 * rate for site, rate in dict(uplinks).items()})
    return end_times(
        clock, [(at, lambda then, way=ways[a, b], size=size: way.carry(size, then)) for at, (a, b), size in transfers]
    )


def test_requests_wait_for_the_first_free_worker():
    assert served("pool", 2, [(at, 1) for at in (10, 10.5, 10.5, 10.5, 20)]) == [11, 11.5, 12, 12.5, 21]


def test_a_shared_cpu_slows_all_requests_alike_and_gives_none_more_than_a_core():
    assert served("shared-cpu", 2, [(0, 1), (0, 1), (0, 1), (0, 3)]) == pytest.approx([2, 2, 2, 4])


@pytest.mark.parametrize("serving", ["pool", "shared-cpu"])
def test_a_full_stand_in_refuses_until_it_has_room(serving):
    ends = served(serving, 1, [(0, 1), (0, 1), (0, 1), (5, 1)], limit=2)
    assert [end is not None for end in ends] == [True, True, False, True]


def test_load_is_the_recent_share_of_capacity():
    clock = SimulatedClock()
    stand_in = make_stand_in(clock, StandInSpec("pool", 4, 0.02, 100))
    for step in range(2000):
        clock.run(until=step / 100)
        stand_in.admit(1, tuple)
    assert stand_in.load() == pytest.approx(0.5, abs=0.01)
    clock.run(until=40)
    assert stand_in.load() < 0.01


def test_a_transfer_takes_its_bytes_over_the_bandwidth_and_then_the_delay():
    assert carried([(0, "ab", 200), (0, "ac", 200)], links={"ab": 100}, delay_s=0.5) == pytest.approx([2.5, 0.5])


def test_an_uplink_is_shared_by_all_its_links_in_each_direction_on_its_own():
    transfers = [(0, "ba", 100), (0, "bc", 100), (0, "aa", 100), (0, "ab", 100), (0.5, "ac", 100)]
    assert carried(transfers, uplinks={"a": 100}) == pytest.approx([1, 0, 0, 1.5, 2])


def test_what_a_narrow_link_cannot_use_of_an_uplink_goes_to_the_others():
    assert carried([(0, "ab", 100), (0, "ac", 90)], uplinks={"a": 100}, links={"ab": 10}) == pytest.approx([10, 1])


def test_pieces_sent_one_after_another_lose_no_bandwidth_to_late_timers():
    class LateClock(SimulatedClock):
        def call_at(self, when, callback):
            super().call_at(when + 0.7, callback)

    clock, pieces = LateClock(), iter([100] * 49)
    way = make_ways(clock, [WaySpec("a", "b", 0, 800)], {})["a", "b"]

    def push_next():
        if size := next(pieces, None):
            way.push(size, push_next)

    way.push(100, push_next)
    clock.run()
    assert clock.time() == pytest.approx(50.7)
