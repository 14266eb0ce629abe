"""Run Locust on a job, as a child process."""

import os
import site as site_packages
import sys
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from edgesteer_loadtest.load.job import JOB_VARIABLE, READY_LINE, Job
from edgesteer_loadtest.results.samples import Samples
from edgesteer_loadtest.rig.processes import Children

LOCUSTFILE = Path(__file__).with_name("locustfile.py")
_SAMPLES_FILE = "samples.bin"


class Generator:
    """Locust starts at once, so that it loads while the rest comes up. A job with a duration waits for `run`."""

    def __init__(self, group: Children, job: Job) -> None:
        self._group = group
        self.started_at = 0.0
        self._job = msgspec.structs.replace(job, samples=_SAMPLES_FILE if job.duration_s else None)
        users = str(sum(site.users for site in job.sites))
        command = [sys.executable, "-m", "locust", "-f", str(LOCUSTFILE), "--headless", "-u", users, "-r", users]
        command += ["--only-summary", "--exit-code-on-error", "0", "--loglevel", "WARNING"]
        environment = {key: value for key, value in os.environ.items() if not key.startswith("LOCUST_")}
        environment[JOB_VARIABLE] = str(group.write("job.json", msgspec.json.encode(self._job)))
        environment["HOME"] = str(group.folder)  # or Locust would read the user's ~/.locust.conf
        environment["PYTHONUSERBASE"] = site_packages.getuserbase()
        self._child = group.start("locust", command, may_end=bool(job.duration_s), environment=environment)

    def run(self, on_progress: Callable[[float], None]) -> Samples:
        """Send the load. `on_progress` gets the share of it that is done."""
        self.wait_until_loaded()
        self.start()
        return self.finish(on_progress)

    def wait_until_loaded(self) -> None:
        self._group.wait_until(lambda: READY_LINE in self._child.said(), "Locust to load")

    def start(self) -> None:
        assert self._child.process.stdin
        self._group.check()
        self._child.process.stdin.write(b"\n")
        self.started_at = time.monotonic()

    def finish(self, on_progress: Callable[[float], None]) -> Samples:
        duration_s = self._job.duration_s
        assert duration_s

        def ended() -> bool:
            on_progress(min(1.0, (time.monotonic() - self.started_at) / duration_s))
            return self._child.has_ended()

        self._group.wait_until(ended, "Locust to finish", duration_s + self._job.timeout_s + 120)
        self._group.check()
        return Samples.read(self._group.folder / _SAMPLES_FILE)
