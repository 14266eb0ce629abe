"""Turns what a proxy reads of each destination into the outcomes of the site's own requests, silence included."""

from collections import defaultdict
from collections.abc import Mapping

from edgesteer_agent.core.outliers import Outcomes
from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Reading

_LEAST_PATIENCE_S = 2.0
_PATIENCE = 2.0  # times the longest that a good answer has lately taken to begin
_FORGET_S = 30.0


class Silence:
    """A destination is silent when it has had requests waiting for an answer for long, and has begun none."""

    def __init__(self) -> None:
        self.silent: dict[str, int] = {}
        """By destination, how many waiting requests have been counted as failed."""
        self._heard_at: dict[str, float] = {}
        self._longest_s: float | None = None

    def outcomes(
        self, before: Reading, after: Reading, waiting: Mapping[str, int], elapsed_s: float, now: float
    ) -> dict[str, Outcomes]:
        outcomes = _ended(before, after)
        self._learn_patience(after, elapsed_s)
        self._heard_at = {
            name: self._heard_at.get(name, now) if _answers(after, name) == _answers(before, name) else now
            for name, count in waiting.items()
            if count > 0
        }
        counted, self.silent = self.silent, {}
        for name, heard_at in self._heard_at.items() if self._longest_s is not None else ():
            if now - heard_at > max(_PATIENCE * (self._longest_s or 0), _LEAST_PATIENCE_S):
                self.silent[name] = max(waiting[name], counted.get(name, 0))
                outcomes[name] = outcomes[name].plus(Outcomes(failed=self.silent[name] - counted.get(name, 0)))
        return outcomes

    def _learn_patience(self, reading: Reading, elapsed_s: float) -> None:
        good = [timing for timing in reading.timings if not timing.failed]
        if waits_s := [timing.duration_s if timing.head_s is None else timing.head_s for timing in good]:
            self._longest_s = max(*waits_s, (self._longest_s or 0) * 0.5 ** (elapsed_s / _FORGET_S))


def _answers(reading: Reading, name: str) -> int:
    """A proxy that does not count heads still counts the requests that have ended."""
    if name in reading.answers:
        return reading.answers[name]
    return sum(reading.counts.get(key, Counts()).requests for key in ((LOCAL, INBOUND) if name == LOCAL else (name,)))


def _ended(before: Reading, after: Reading) -> defaultdict[str, Outcomes]:
    """From the timings, which know every status. Failing those, from the counters, which know 5xx."""
    tallies: defaultdict[str, list[int]] = defaultdict(lambda: [0, 0])
    for timing in after.timings:
        tallies[timing.destination][timing.failed] += 1
    for name, counts in after.counts.items() if not after.timings else ():
        added = counts.minus(before.counts.get(name, Counts()))
        tallies[name] = [max(added.requests - added.errors, 0), max(added.errors, 0)]
    return defaultdict(Outcomes, {name: Outcomes(*tally) for name, tally in tallies.items() if name != INBOUND})
