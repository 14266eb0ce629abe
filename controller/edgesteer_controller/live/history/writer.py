"""Carries each slot's views to the archive in a thread of its own, so that a slow disk never delays a plan."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from edgesteer_common.runtime.logs import Throttle
from edgesteer_controller.live.history.archive import Archive
from edgesteer_controller.live.history.sample import Sample
from edgesteer_controller.live.view import ServiceView

_MAX_WAITING_SLOTS = 8
_LAST_WRITES_S = 2.0
_RETRY_S = 10.0  # each try after a failure opens the file anew, and reads all of it


@contextmanager
def writing(archive: Archive) -> Iterator[Callable[[list[ServiceView]], None]]:
    """Gives the listener for `Controller.after_slot`. Slots that the disk cannot keep up with are left out."""
    waiting: queue.Queue[tuple[float, list[ServiceView]] | None] = queue.Queue(_MAX_WAITING_SLOTS)
    throttle = Throttle(logging.getLogger(__name__))

    def offer(views: list[ServiceView]) -> None:
        with suppress(queue.Full):
            waiting.put_nowait((time.time(), views))

    def add(unix_s: float, views: list[ServiceView]) -> None:
        for view in filter(lambda view: view.sites, views):
            try:
                archive.add(view.id, Sample.of(view), unix_s)
            except Exception as error:
                throttle.warn("history", f"{view.name}: this slot is missing from the history: {error!r}")

    def write() -> None:
        retry_at = 0.0
        while slot := waiting.get():
            if time.monotonic() >= retry_at:
                add(*slot)
                retry_at = time.monotonic() + (_RETRY_S if archive.trouble else 0)
        archive.close()

    thread = threading.Thread(target=write, name="history", daemon=True)
    thread.start()
    try:
        yield offer
    finally:
        with suppress(queue.Full):
            waiting.put(None, timeout=_LAST_WRITES_S)
        thread.join(_LAST_WRITES_S)
