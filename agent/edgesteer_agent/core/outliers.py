"""Notices a service that accepts connections but answers with errors."""

import math

_EVIDENCE = 4  # answers needed for a verdict
_FORGET_S = 10.0
_FIRST_RETRY_S = 4.0
_LONGEST_RETRY_S = 60.0
_RETRY_DESPITE_PROBES_S = 300.0  # a service that is well may still answer a probe with an error


class OutlierDetector:
    """`failing` once most recent answers are errors, until most are good again.

    A failing service gets a trickle of its own site's requests. Where too few come for a verdict, it is given another
    chance once neither they nor probes have failed for a while, which doubles each time.
    """

    def __init__(self) -> None:
        self.failing = False
        self._answers = 0
        self._errors = 0
        self._answered_at = self._erred_at = self._probe_failed_at = -math.inf
        self._retry_s = _FIRST_RETRY_S

    def observe(self, answers: int, errors: int, now: float) -> None:
        if now - self._answered_at > _FORGET_S:
            self._answers = self._errors = 0
        if answers:
            self._answered_at = now
        if errors:
            self._erred_at = now
        self._answers += answers
        self._errors += errors
        if self._answers >= _EVIDENCE:
            self.failing = self._errors / self._answers > (0.25 if self.failing else 0.5)
            self._answers = self._errors = 0
            self._retry_s = self._retry_s if self.failing else _FIRST_RETRY_S
        elif self.failing and self._deserves_a_chance(now):
            self.failing = False
            self._answers = self._errors = 0
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    def note_failed_probe(self, now: float) -> None:
        self._probe_failed_at = now

    def _deserves_a_chance(self, now: float) -> bool:
        probes_fail = now - self._probe_failed_at < _FIRST_RETRY_S
        return now - self._erred_at >= (_RETRY_DESPITE_PROBES_S if probes_fail else self._retry_s)
