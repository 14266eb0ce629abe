"""Notices a service that accepts connections but answers with errors."""

import math

_EVIDENCE = 4  # answers needed for a verdict
_FORGET_S = 10.0
_RETRY_S = 5.0


class ErrorWatch:
    """`failing` once most recent answers are errors, until most are good again.

    A failing service gets a trickle of its own site's requests. Where none come, it is given another chance.
    """

    def __init__(self) -> None:
        self.failing = False
        self._answers = 0
        self._errors = 0
        self._answered_at = -math.inf

    def observe(self, answers: int, errors: int, now: float) -> None:
        quiet_s = now - self._answered_at
        if quiet_s > _FORGET_S:
            self._answers = self._errors = 0
        if not answers:
            self.failing = self.failing and quiet_s < _RETRY_S
            return
        self._answered_at = now
        self._answers += answers
        self._errors += errors
        if self._answers >= _EVIDENCE:
            self.failing = self._errors / self._answers > (0.25 if self.failing else 0.5)
            self._answers = self._errors = 0
