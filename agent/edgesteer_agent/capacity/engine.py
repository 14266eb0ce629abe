"""What Docker says of one container. Every call here may block."""

import contextlib
import math
import time
from pathlib import Path
from typing import Any

from edgesteer_agent.capacity.container import NoSample
from edgesteer_agent.capacity.cpu import CpuSample
from edgesteer_agent.capacity.lean import without

# Docker speaks UTF-8. The tables for guessing other encodings would take 3 MiB of the agent's 40.
with without("charset_normalizer", "chardet"):
    import docker.errors
    import docker.utils
    from docker.api import APIClient

_TIMEOUT_S = 5
_DEFAULT_PERIOD_US = 100_000


class Engine:
    def __init__(self, container: str, socket: Path | None) -> None:
        self._container = container
        self._socket = socket
        self._client: APIClient | None = None
        self._was_found = False

    def sample(self) -> CpuSample:
        """Raises `NoSample` with the cause and the fix."""
        try:
            return self._ask(self._client or self._connect())
        except docker.errors.NotFound:
            if self._was_found:
                return CpuSample(time.monotonic(), 0, 0)
            raise NoSample(f"Docker has no container '{self._container}'. Check the name: docker ps --all") from None
        except (docker.errors.DockerException, OSError, LookupError, TypeError, ValueError) as error:
            self.close()
            raise NoSample(
                f"cannot ask Docker at {self._socket or 'its default socket'} about '{self._container}': "
                f"{' '.join(str(error).split())[:200]}. Check that it runs, and that this user may open its socket"
            ) from None

    def close(self) -> None:
        if self._client:
            with contextlib.suppress(OSError):
                self._client.close()
        self._client = None

    def _connect(self) -> APIClient:
        where = {"base_url": f"unix://{self._socket}"} if self._socket else docker.utils.kwargs_from_env()
        self._client = APIClient(**where, timeout=_TIMEOUT_S)
        self._client.trust_env = False  # no web proxy stands between us and Docker, and looking for one is slow
        return self._client

    def _ask(self, client: APIClient) -> CpuSample:
        """The statistics come first: an older engine takes up to a second over them."""
        one_shot = docker.utils.version_gte(client.api_version, "1.41") or None
        stats: Any = client.stats(self._container, stream=False, one_shot=one_shot)
        at = time.monotonic()
        details = client.inspect_container(self._container)
        self._was_found = True
        if details["State"]["Status"] != "running" or not (online := stats["cpu_stats"].get("online_cpus")):
            return CpuSample(at, 0, 0)
        return CpuSample(
            at, cpu_limit(details["HostConfig"], online), stats["cpu_stats"]["cpu_usage"]["total_usage"] / 1e9
        )


def cpu_limit(config: dict[str, Any], online: int) -> float:
    """The tightest of a container's limits, in CPUs. Shares are no limit: they count only while the host is busy."""
    limits = (
        (config.get("NanoCpus") or 0) / 1e9,
        (config.get("CpuQuota") or 0) / (config.get("CpuPeriod") or _DEFAULT_PERIOD_US),
        _cpus_in(config.get("CpusetCpus") or ""),
        online,
    )
    return float(min(limit if limit > 0 else math.inf for limit in limits))


def _cpus_in(cpuset: str) -> int:
    """How many a list such as `0-2,5` names."""
    spans = (part.split("-") for part in cpuset.split(",") if part)
    return len({cpu for span in spans for cpu in range(int(span[0]), int(span[-1]) + 1)})
