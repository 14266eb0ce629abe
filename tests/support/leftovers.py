"""Run a command that starts processes, and find whatever it leaves behind."""

import os
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.support.basics import wait_for


class Watched:
    """Every descendant inherits the command's own TMPDIR, even one that detaches, and is known by it."""

    def __init__(self, folder, command, environment):
        self.scratch = Path(folder, "tmp")
        self.scratch.mkdir()
        self._out, self._err = Path(folder, "out"), Path(folder, "err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                list(map(str, command)),
                cwd=folder,
                env={**os.environ, **environment, "TMPDIR": str(self.scratch)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
            )

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def wait_to_say(self, text):
        def said():
            assert self.process.poll() is None, self.stderr
            return text in self.stdout + self.stderr

        wait_for(said, repr(text), timeout=240)

    def processes(self):
        found = psutil.process_iter(["environ", "cwd", "cmdline"])
        scratch = str(self.scratch)
        return [p for p in found if (p.info["environ"] or {}).get("TMPDIR") == scratch or scratch in str(p.info["cwd"])]

    def finish(self):
        """Its exit status, once it has ended and left no process, file or traceback."""
        status = self.process.wait(timeout=280)
        assert "Traceback" not in self.stderr, self.stderr
        wait_for(lambda: not self.processes(), "its processes to end", timeout=5)
        assert not list(self.scratch.iterdir())
        return status


@contextmanager
def watched(*command, **environment):
    with tempfile.TemporaryDirectory() as folder:  # short, since it will hold Unix sockets
        run = Watched(folder, command, environment)
        try:
            yield run
        finally:
            for process in run.processes():
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            run.process.wait()
