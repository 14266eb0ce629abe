"""Child processes that never outlive the command, whether it ends, fails or is interrupted."""

import ctypes
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from edgesteer_common.errors import UserError

_STOP_GRACE_S = 15.0
_OPEN_FILES = 2**15
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


@contextmanager
def _on_stop_signals(handler: Callable[[], None]) -> Iterator[None]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it on purpose
        numbers.append(signal.SIGHUP)
    with ExitStack() as stack:
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: handler()))
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Treat SIGTERM and a closed terminal as Ctrl-C."""

    def interrupt() -> None:
        raise KeyboardInterrupt

    with _on_stop_signals(interrupt):
        yield


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off an interruption until the block is done."""
    interruptions: list[None] = []
    with _on_stop_signals(lambda: interruptions.append(None)):
        yield
    if interruptions:
        raise KeyboardInterrupt


def _end_with_parent() -> None:
    """On Linux, even `kill -9` of the command ends its children."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _allow_many_connections() -> None:
    """Children inherit the limit on open files, which is often 1,024 or less."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


@dataclass
class Child:
    name: str
    process: "subprocess.Popen[bytes]"
    log: Path
    may_end: bool
    after_failure: Callable[[], None] | None
    dismissed: bool = False

    def dismiss(self) -> None:
        self.dismissed = True
        self.process.kill()

    def said(self) -> str:
        return self.log.read_text(errors="replace")

    def has_ended(self) -> bool:
        return self.process.poll() is not None

    def failure(self) -> UserError:
        last_words = "\n".join(f"  {line}" for line in self.said().splitlines()[-12:])
        return UserError(f"{self.name} stopped with status {self.process.returncode}. It said:\n{last_words}")


class Children:
    """The processes of one run, and the folder that holds their settings and logs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._children: list[Child] = []

    def write(self, file_name: str, content: str | bytes) -> Path:
        path = self.folder / file_name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def start(
        self,
        name: str,
        command: Sequence[str | Path],
        *,
        may_end: bool = False,
        environment: Mapping[str, str] | None = None,
        after_failure: Callable[[], None] | None = None,
    ) -> Child:
        """`after_failure` clears up after a child that did not get to do so itself."""
        log = self.folder / f"{len(self._children)}-{''.join(c if c.isalnum() else '-' for c in name[:40])}.log"
        with _uninterrupted(), log.open("wb") as output:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                bufsize=0,
                start_new_session=True,
                preexec_fn=_end_with_parent,
            )
            self._children.append(Child(name, process, log, may_end, after_failure))
        return self._children[-1]

    def check(self) -> None:
        for child in self._children:
            if child.has_ended() and not child.dismissed and (child.process.returncode or not child.may_end):
                raise child.failure()

    def wait_until(self, condition: Callable[[], object], what: str, timeout_s: float = 120) -> None:
        deadline = time.monotonic() + timeout_s
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                raise UserError(f"waited {timeout_s:.0f} s for {what}. Run again with --logs FOLDER to see why.")
            time.sleep(0.1)

    def stop(self) -> None:
        for child in self._children:
            child.process.terminate()
        deadline = time.monotonic() + _STOP_GRACE_S
        for child in self._children:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(max(0, deadline - time.monotonic()))
            if not child.has_ended():
                os.killpg(child.process.pid, signal.SIGKILL)
            if child.process.wait() and child.after_failure:
                child.after_failure()
            if child.process.stdin:
                child.process.stdin.close()

    def copy_logs(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for child in self._children:
            (folder / child.log.name).write_bytes(child.log.read_bytes())


@contextmanager
def children(logs: Path | None = None) -> Iterator[Children]:
    """On leaving, stop every child, copy the logs if asked, and remove the folder."""
    _allow_many_connections()
    folder = tempfile.TemporaryDirectory(prefix="edgesteer-", ignore_cleanup_errors=True)
    group = Children(Path(folder.name))
    try:
        yield group
    finally:
        with _uninterrupted(), folder:
            group.stop()
            if logs:
                group.copy_logs(logs)
