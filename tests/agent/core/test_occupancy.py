"""Streams and slow uploads, as the meter sees them in a proxy's readings."""

import pytest

from edgesteer_agent.capacity.curve import ServiceCurve
from edgesteer_agent.core.meter import Meter
from edgesteer_agent.core.occupancy import StreamCounter
from edgesteer_agent.readings import BUFFERED_BYTES, LOCAL, Counts, Reading, Timing


def metered(timings_in, seconds=40, in_flight=0, heads_ahead=0, timed_share=1.0):
    meter, ended = Meter(ServiceCurve(4)), 0
    for second in range(1, seconds):
        timings = timings_in(second)
        ended += len(timings)
        kept = timings[: round(timed_share * len(timings))]
        counts, answers = {LOCAL: Counts(ended)}, {LOCAL: ended + heads_ahead}
        meter.observe(Reading(ended, 0, {LOCAL: in_flight}, counts, {}, kept, answers, second), 1.0, second)
    return meter


def quick(second, count=10):
    return [Timing(LOCAL, second - n / count, 0.02, head_s=0.02) for n in range(count)]


def test_answers_that_go_on_after_their_heads_are_idle():
    meter = metered(quick, in_flight=12, heads_ahead=10)
    assert (meter.idle(LOCAL), meter.work_in_flight(LOCAL)) == (10, 2)


def test_lost_timings_do_not_pass_for_streams():
    assert metered(lambda second: quick(second, 200), in_flight=8, timed_share=0.1).idle(LOCAL) == 0


@pytest.mark.parametrize(("upload_s", "idle"), [(1.0, 4), (0.001, 0)], ids=["trickled", "quick"])
def test_a_large_body_is_work_only_if_it_came_quickly(upload_s, idle):
    def timings(second):
        large = Timing(LOCAL, second, 4.0, request_bytes=5 * BUFFERED_BYTES, upload_s=upload_s, is_whole=False)
        return [*quick(second), large._replace(head_s=4.0)]

    meter = metered(timings)
    assert meter.idle(LOCAL) == idle
    assert (meter.peak_capacity_rps > 150) == (idle > 0)


def test_timings_that_run_ahead_of_the_counters_leave_no_stream_behind():
    counter, seen = StreamCounter(), []
    for second, heads in enumerate([10, 8, 12, 10, 10, 9, 11, 10, 10], 1):
        counter.observe(heads, quick(second), in_flight=4, taken_at=second)
        seen.append(counter.streams)
    assert not any(seen)
