"""Outlier detection: a destination is ejected when this site's requests fail there, and succeed elsewhere.

Any error status counts, and so does silence. If requests fail everywhere, they are at fault and nothing moves. Where
too few go elsewhere to tell, a trial share is sent there. An ejected destination is half-open: it gets a trial now and
then, and is let back once that succeeds.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from edgesteer_agent.readings import LOCAL

_EVIDENCE = 7.0  # a log-likelihood ratio, which chance reaches once in about 10,000 comparisons
_TRIAL_REQUESTS, _IN_A_ROW = 12, 3  # so many served elsewhere, beside so many failures in a row, are that evidence
_MEMORY_REQUESTS = 40
_MEMORY_S = 30.0
_FAILING_AT_HOME, _FAILING_AT_A_PEER = 0.5, 0.25  # leaving home costs more than leaving a peer
_FIRST_WAIT_S = 1.0
_LONGEST_WAIT_AT_HOME_S, _LONGEST_WAIT_FOR_A_PEER_S = 4.0, 16.0  # every site tries a peer
_LAPSE_S = 60.0
_TRIAL_S = 0.5  # about one reading of the proxy
_MOST_TRIED, _MOST_RISKED = 0.5, 0.05  # shares of the site's requests


class Outcomes(NamedTuple):
    """Of the site's own requests at one destination. One that has met with silence for long has failed."""

    good: float = 0
    failed: float = 0

    @property
    def total(self) -> float:
        return self.good + self.failed

    def plus(self, other: "Outcomes") -> "Outcomes":
        return Outcomes(self.good + other.good, self.failed + other.failed)

    def faded(self, kept: float) -> "Outcomes":
        kept = min(kept, _MEMORY_REQUESTS / max(self.total, 1))
        return Outcomes(self.good * kept, self.failed * kept)

    def fails(self, share: float) -> bool:
        return self.failed > share * self.total


class TrialShare(NamedTuple):
    """A share of the site's requests goes to `destination`, whatever the plan."""

    destination: str
    share: float


@dataclass
class _Suspicion:
    """What has happened since a destination began to fail."""

    there: Outcomes = field(default_factory=Outcomes)
    elsewhere: Outcomes = field(default_factory=Outcomes)

    def needs_trial(self) -> bool:
        is_untried = self.elsewhere.total < _TRIAL_REQUESTS and self.elsewhere.failed < _IN_A_ROW
        return is_untried and _evidence(self.there, Outcomes(_TRIAL_REQUESTS, self.elsewhere.failed)) > _EVIDENCE


@dataclass
class _Ejection:
    wait_s: float
    failed_at: float
    good: float = 0


class OutlierDetector:
    def __init__(self) -> None:
        self._suspicions: dict[str, _Suspicion] = {}
        self._ejections: dict[str, _Ejection] = {}
        self._returned: dict[str, _Ejection] = {}
        self._usual = Outcomes()
        self._silent: Collection[str] = ()

    @property
    def ejected(self) -> Collection[str]:
        return self._ejections.keys()

    def observe(self, outcomes: Mapping[str, Outcomes], silent: Collection[str], elapsed_s: float, now: float) -> None:
        kept = math.exp(-elapsed_s / _MEMORY_S)
        trusted = {name: each for name, each in outcomes.items() if name not in self._ejections}
        self._usual = _sum(trusted.values()).plus(self._usual.faded(kept))
        self._returned = {name: old for name, old in self._returned.items() if now - old.failed_at < _LAPSE_S}
        for name in list(self._ejections):
            self._watch_return(name, outcomes.get(name, Outcomes()), name in silent, now)
        for name in {*self._suspicions, *(name for name, each in trusted.items() if each.failed)}:
            elsewhere = _sum(each for other, each in trusted.items() if other != name)
            self._compare(name, trusted.get(name, Outcomes()), elsewhere, kept, now)
        self._silent = silent

    def trial(self, usable: list[str], arrival_rps: float, needs_help: bool, now: float) -> TrialShare | None:
        """`usable` has the destinations that pass their checks, the most wanted first."""
        one_request = 1 / max(arrival_rps * _TRIAL_S, 1)
        others = [name for name in usable if name not in self._ejections and name not in self._suspicions]
        others = others or [name for name in usable if name not in self._ejections and name != LOCAL]
        for name, suspicion in self._suspicions.items():
            if suspicion.needs_trial() and (other := next((other for other in others if other != name), None)):
                return TrialShare(other, min(_TRIAL_REQUESTS * one_request, _MOST_TRIED))
        for name, ejection in self._ejections.items():
            is_due = now - ejection.failed_at >= ejection.wait_s and name not in self._silent
            if name in usable and (name == LOCAL or needs_help) and (ejection.good or is_due):
                return TrialShare(name, min(one_request, _MOST_TRIED if ejection.good else _MOST_RISKED))
        return None

    def _compare(self, name: str, there: Outcomes, elsewhere: Outcomes, kept: float, now: float) -> None:
        before = self._suspicions.pop(name, _Suspicion())
        since = _Suspicion(before.there.faded(kept).plus(there), before.elsewhere.faded(kept).plus(elsewhere))
        if since.there.failed < 0.5 or not since.there.fails(_FAILING_AT_HOME if name == LOCAL else _FAILING_AT_A_PEER):
            return
        if _evidence(since.there, since.elsewhere) > _EVIDENCE:
            earlier = self._returned.pop(name, None)
            self._ejections[name] = _Ejection(_longer(name, earlier.wait_s) if earlier else _FIRST_WAIT_S, now)
            self._usual = since.elsewhere
        else:
            self._suspicions[name] = since

    def _watch_return(self, name: str, there: Outcomes, is_silent: bool, now: float) -> None:
        """A failure says nothing of a destination while requests often fail elsewhere too."""
        ejection = self._ejections[name]
        if there.failed and not (there.good and self._usual.fails(_FAILING_AT_A_PEER)):
            was_on_trial = now - ejection.failed_at >= ejection.wait_s
            self._ejections[name] = _Ejection(_longer(name, ejection.wait_s) if was_on_trial else ejection.wait_s, now)
        elif not is_silent:
            ejection.good += there.good
            if ejection.good >= _IN_A_ROW or now - ejection.failed_at > _LAPSE_S:
                self._returned[name] = self._ejections.pop(name)


def _longer(name: str, wait_s: float) -> float:
    return min(2 * wait_s, _LONGEST_WAIT_AT_HOME_S if name == LOCAL else _LONGEST_WAIT_FOR_A_PEER_S)


def _sum(outcomes: Iterable[Outcomes]) -> Outcomes:
    return reduce(Outcomes.plus, outcomes, Outcomes())


def _evidence(there: Outcomes, elsewhere: Outcomes) -> float:
    """How much better two rates of failure explain the outcomes than one does; 0 unless the first is the higher."""
    if there.failed * elsewhere.total <= elsewhere.failed * there.total:
        return 0.0
    return _log_likelihood(there) + _log_likelihood(elsewhere) - _log_likelihood(there.plus(elsewhere))


def _log_likelihood(outcomes: Outcomes) -> float:
    return sum(count * math.log(count / outcomes.total) for count in outcomes if count > 0)
