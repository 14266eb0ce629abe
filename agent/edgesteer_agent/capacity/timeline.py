"""How many requests a service had at each moment, worked out from their starts and ends."""

from collections.abc import Sequence

from edgesteer_agent.readings import Timing

_INSTANT_S = 1e-6  # so that each request ends after it begins


class Timeline:
    """`found[i]` is how many were in flight when request `i` came, and `next_end_s[i]` how soon one then ended.

    `tied` has the requests that came in a batch, at what a coarse clock shows as one moment, so in no known order.
    """

    def __init__(self, timings: Sequence[Timing]) -> None:
        begins = [(timing.began_at - _INSTANT_S, 1, index) for index, timing in enumerate(timings)]
        events = sorted(begins + [(timing.ended_at, -1, index) for index, timing in enumerate(timings)])
        begins.sort()
        threes = zip(begins, begins[1:], begins[2:], strict=False)
        self.tied = {begin[2] for three in threes if three[2][0] - three[0][0] < _INSTANT_S for begin in three}
        self.found = [0] * len(timings)
        self.next_end_s = [0.0] * len(timings)
        in_flight, since_last_end = 0, []
        for at, change, index in events:
            if change > 0:
                self.found[index] = in_flight
                since_last_end.append((index, at))
            else:
                for waiting, began_at in since_last_end:
                    self.next_end_s[waiting] = at - began_at
                since_last_end.clear()
            in_flight += change


def busy_times_s(timings: Sequence[Timing], workers: int, since: float) -> list[float]:
    """The workers' busy time for each answer after `since`, for timings in the order of their ends.

    Latency is no guide to it once requests queue, and throughput is none while workers idle. But the k-th request
    gets a worker when it has come and the (k - workers)-th has left, and the sum is the same for a shared CPU.
    """
    begins = sorted(timing.began_at for timing in timings)
    ends = [timing.ended_at for timing in timings]
    freed = [since] * workers + ends
    return [end - max(begin, free) for begin, end, free in zip(begins, ends, freed, strict=False)]
