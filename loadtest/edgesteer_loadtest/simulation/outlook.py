"""How long a request can expect to stay at a stand-in, for one who sees its queue but no request's work.

The wait for the first of several workers is shorter than the shortest of their expected waits, so means alone would
mislead. The queue is played out in many futures at once instead. In each, a request that has begun draws its work
from those that last at least as long as it has, which matters most under a heavy tail or a mix of kinds.
"""

from collections.abc import Sequence
from random import Random

import numpy as np

from edgesteer_loadtest.load.mix import RequestMix
from edgesteer_loadtest.model.services import StandIn
from edgesteer_loadtest.results.samples import Floats

_FUTURES = 64
_DRAWS = 8192
# Requests further back in a queue count with their mean work: by then, chance has little say in which site is best.
_PLAYED_OUT = 12
_ROWS = 256
_EACH_FUTURE = np.arange(_FUTURES)


class StayEstimator:
    def __init__(self, mix: RequestMix) -> None:
        random = Random(0)
        self._mean_work = mix.mean_work
        self._works = np.sort([mix.draw(random)[1] for _ in range(_DRAWS)])
        # A row for each request. Each covers all quantiles evenly, in an order of its own.
        evenly = np.tile((_EACH_FUTURE + 0.5) / _FUTURES, (_ROWS, 1))
        self._quantiles = np.random.default_rng(0).permuted(evenly, axis=1)
        fresh = self._work_left([0.0] * _ROWS)[::-1]
        self._fresh = fresh * self._mean_work / fresh[0].mean()

    def least_s(self, stand_in: StandIn) -> float:
        return self._mean_work * stand_in.spec.service_time_s

    def stay_s(self, stand_in: StandIn, ahead_s: Sequence[float], in_s: float) -> float:
        """For a request that gets there in `in_s`, after others that get there in `ahead_s`, earliest first."""
        workers, unit_s = stand_in.spec.workers, stand_in.spec.service_time_s
        if stand_in.held + len(ahead_s) < workers:
            return self.least_s(stand_in)
        left = self._work_left([served_s / unit_s for served_s in stand_in.served_s()])
        ahead = [0.0] * (stand_in.held - len(left)) + [at_s / unit_s for at_s in ahead_s]
        delay = self._wait if stand_in.spec.serving == "pool" else self._slowdown
        return self.least_s(stand_in) + unit_s * delay(workers, left, ahead, in_s / unit_s)

    def _work_left(self, served: Sequence[float]) -> Floats:
        """A row for each request and a column for each future. From here on, times are in service times."""
        had = np.array(served, dtype=float)[:, None]
        first = np.minimum(np.searchsorted(self._works, had), _DRAWS - 1)
        quantiles = self._quantiles.take(np.arange(len(had)), axis=0, mode="wrap")
        left: Floats = np.maximum(self._works[first + (quantiles * (_DRAWS - first)).astype(int)] - had, 0)
        return left

    def _wait(self, workers: int, left: Floats, ahead: list[float], at: float) -> float:
        free_at = np.zeros((workers, _FUTURES))
        free_at[: len(left)] = left
        for comes_at, work in zip(ahead[:_PLAYED_OUT], self._fresh, strict=False):
            first = free_at.argmin(axis=0), _EACH_FUTURE
            free_at[first] = np.maximum(free_at[first], comes_at) + work
        further = len(ahead[_PLAYED_OUT:]) * self._mean_work / workers
        return float(np.maximum(free_at.min(axis=0) + further - at, 0).sum()) / _FUTURES

    def _slowdown(self, cores: int, left: Floats, ahead: list[float], at: float) -> float:
        """The time lost to sharing. Until the request arrives, the others are taken to keep one pace."""
        own, others = self._fresh[0], self._fresh.take(np.arange(1, len(ahead) + 1), axis=0, mode="wrap")
        pace = min(1.0, cores / (len(left) + len(ahead)))
        left = np.vstack([left - pace * at, others - pace * (at - np.array(ahead))[:, None]])
        # With its own work as the measure: each other request beyond the cores slows it for as long as both are there.
        together = np.sort(np.clip(left, 0, own), axis=0)[: len(left) + 1 - cores]
        return float(together.sum()) / (cores * _FUTURES)
