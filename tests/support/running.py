"""Runs a daemon's loop in a thread of the test's own process."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


@contextmanager
def running(daemon):
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        ended = pool.submit(daemon.run, stop)
        try:
            yield
        finally:
            stop.set()
            ended.result()
