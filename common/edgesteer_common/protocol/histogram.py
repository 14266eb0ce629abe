"""Latencies as counts in buckets, which can be added up over sites as percentiles cannot."""

import math
from collections.abc import Mapping

_LEAST_S = 0.001
_PER_DOUBLING = 4
BUCKETS = 96
"""Bucket `k` ends at 2 ** (k / 4) ms. The last ends after hours, and holds all that is longer."""


def bucket(latency_s: float) -> int:
    return min(math.ceil(_PER_DOUBLING * math.log2(max(latency_s / _LEAST_S, 1))), BUCKETS - 1)


def percentile_s(counts: Mapping[int, int], percent: float) -> float | None:
    """Within a bucket, latencies are taken to be spread evenly on the logarithmic scale."""
    left = sum(counts.values()) * percent / 100
    for index, count in sorted(counts.items()):
        if 0 < left <= count:
            return float(_LEAST_S * 2 ** ((index - 1 + left / count) / _PER_DOUBLING))
        left -= count
    return None
