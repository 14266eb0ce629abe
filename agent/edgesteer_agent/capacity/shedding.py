"""Notices a service that has no queue, and refuses what comes while it is busy."""

from collections.abc import Sequence

from edgesteer_agent.capacity.timeline import Timeline
from edgesteer_agent.readings import Timing

SHED_STATUSES = (429, 503)
_LEAST_REFUSALS = 3
_MOSTLY = 0.75  # not all, since starts and ends are timed to the millisecond


def shed_limit(timings: Sequence[Timing]) -> int | None:
    """The number in flight from which requests were refused, while those that found fewer were served.

    The latest and the earliest are left out, since some of what they found in flight is not among the timings.
    """
    served = [timing for timing in timings if not timing.failed]
    if not served:
        return None
    until = timings[-1].ended_at - max(timing.duration_s for timing in served)
    found_by = zip(Timeline(timings).found, timings, strict=True)
    arrivals = sorted((found, each.failed) for found, each in found_by if timings[0].ended_at <= each.began_at <= until)
    refusals = sum(refused for _, refused in arrivals)
    limit, fewest_wrong, refused_below = None, refusals * (1 - _MOSTLY) * 2, 0
    for below, (found, refused) in enumerate(arrivals):
        if below and found > arrivals[below - 1][0]:
            refused_above = refusals - refused_below
            wrong = refused_below + len(arrivals) - below - refused_above
            if refused_above >= _LEAST_REFUSALS and refused_below <= below * (1 - _MOSTLY) and wrong <= fewest_wrong:
                limit, fewest_wrong = found, wrong - 1
        refused_below += refused
    return limit
