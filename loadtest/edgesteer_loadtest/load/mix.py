"""What the requests to stand-ins ask for. Each carries its own work, so that it is the same wherever it is served."""

import math
from random import Random
from typing import Literal

import msgspec

WORK_HEADER = "x-stand-in-work"
ANSWER_HEADER = "x-stand-in-answer-bytes"

Distribution = Literal["gamma", "lognormal", "pareto"]


class RequestKind(msgspec.Struct, frozen=True):
    """`work` is a mean, in multiples of the service time of whichever site serves the request."""

    share: float = 1.0
    work: float = 1.0
    request_bytes: int = 0
    answer_bytes: int = 0
    path: str | None = None


class RequestMix(msgspec.Struct):
    """The shares add up to 1. `variation` is the standard deviation of a kind's work over its mean."""

    kinds: list[RequestKind] = msgspec.field(default_factory=lambda: [RequestKind()])
    distribution: Distribution = "gamma"
    variation: float = 0.0

    @property
    def mean_work(self) -> float:
        return sum(kind.share * kind.work for kind in self.kinds)

    @property
    def mean_request_bytes(self) -> float:
        return sum(kind.share * kind.request_bytes for kind in self.kinds)

    @property
    def mean_answer_bytes(self) -> float:
        return sum(kind.share * kind.answer_bytes for kind in self.kinds)

    def draw(self, random: Random) -> tuple[RequestKind, float]:
        """One request's kind and work."""
        (kind,) = random.choices(self.kinds, [kind.share for kind in self.kinds])
        return kind, kind.work * self._factor(random)

    def _factor(self, random: Random) -> float:
        """A random number with a mean of 1 and the set variation."""
        if (variance := self.variation**2) < 1e-12:
            return 1.0
        if self.distribution == "lognormal":
            log_variance = math.log1p(variance)
            return random.lognormvariate(-log_variance / 2, math.sqrt(log_variance))
        if self.distribution == "pareto":
            shape = 1 + math.sqrt(1 + 1 / variance)
            return random.paretovariate(shape) * (shape - 1) / shape
        return random.gammavariate(1 / variance, variance)
