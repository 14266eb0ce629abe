"""Writes each slot's problem to `slots.jsonl`, for `edgesteer train`."""

import logging
from pathlib import Path

import msgspec
import numpy as np

from edgesteer_common.runtime.logs import Throttle
from edgesteer_controller.problem.data import Packed, Problem

FORMAT_VERSION = 1
_MAX_BYTES = 64 * 2**20


class Recorder:
    """Keeps the present file and the one before it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "slots.jsonl"
        self._throttle = Throttle(logging.getLogger(__name__))

    def add(self, service: str, problem: Problem) -> None:
        fields = {key: np.asarray(getattr(problem, key)).tolist() for key in Packed._fields}
        line = msgspec.json.encode({"version": FORMAT_VERSION, "service": service, "problem": fields})
        try:
            with self._path.open("ab") as file:
                file.write(line + b"\n")
                is_full = file.tell() > _MAX_BYTES
            if is_full:
                self._path.replace(self._path.with_name("slots.old.jsonl"))
        except OSError as error:
            self._throttle.warn("record", f"cannot write {self._path}: {error.strerror}. Steering goes on unrecorded")
