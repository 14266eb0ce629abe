"""The agent's files in `state_dir`: small, versioned JSON, replaced whole."""

import logging
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from edgesteer_common.runtime.host import set_aside, write_atomically
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

T = TypeVar("T", bound=msgspec.Struct)


class StateFile(Generic[T]):
    """Trouble with the disk is logged and never stops the agent.

    With `may_wait`, a file that cannot be read now is left as it is, and `is_unread` until a later `load` succeeds.
    """

    def __init__(self, path: Path, kind: type[T], may_wait: bool = False) -> None:
        self.is_unread = False
        self._may_wait = may_wait
        self._path = path
        self._kind = kind
        self._throttle = Throttle(log)

    def load(self) -> T:
        self.is_unread = False
        try:
            fields = msgspec.json.decode(self._path.read_bytes(), type=dict)
            if fields.get("version") != FORMAT_VERSION:
                raise ValueError(f"it has format {fields.get('version')}, and this release reads {FORMAT_VERSION}")
            return msgspec.convert(fields, self._kind, str_keys=True)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, RecursionError, msgspec.DecodeError) as error:
            if self._may_wait and isinstance(error, OSError):
                self.is_unread = True
                self._throttle.warn("load", f"cannot read {self._path}: {error.strerror}. Serving meanwhile; mend that")
                return self._kind()
            log.error("cannot use %s: %s. Starting afresh; it is kept as %s", self._path, error, set_aside(self._path))
        return self._kind()

    def save(self, state: T) -> None:
        if self.is_unread:
            return
        fields = {"version": FORMAT_VERSION, **msgspec.to_builtins(state, enc_hook=str)}
        try:
            write_atomically(self._path, msgspec.json.encode(fields), durable=True)
        except OSError as error:
            self._throttle.warn("save", f"cannot write {self._path}: {error.strerror}. Steering goes on; mend the disk")
