"""Gives a timing to each request that HAProxy does not log.

If a server closes a connection that was used before, and gives no answer, HAProxy passes that on and writes no line.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

from edgesteer_agent.readings import INBOUND, LOCAL, Timing

ByPlace = Counter[tuple[str, str]]
"""By service, and then by server slot or `LOCAL`."""


class UnloggedRequests:
    def __init__(self) -> None:
        self._unanswered: ByPlace | None = None
        self._owed: ByPlace = Counter()

    def note(self, unanswered: ByPlace) -> None:
        """Take the number of requests that have ended with no answer. The first only sets the start."""
        before = unanswered if self._unanswered is None else self._unanswered
        self._owed.update(unanswered - before)
        self._unanswered = unanswered | before

    def add_to(self, logged: Iterable[tuple[str, Timing]], now: float) -> Iterator[tuple[str, Timing]]:
        for service, timing in logged:
            if timing.head_s is None:
                self._owed[service, LOCAL if timing.destination == INBOUND else timing.destination] -= 1
            yield service, timing
        for service, place in (+self._owed).elements():
            self._owed[service, place] -= 1
            yield service, Timing(place, now, 0.0, status=0)
