"""Keeps compiled kernels on disk, and tells the user when one has to be compiled.

This stands in for Numba's cache, which watches only a kernel's own file and reads no folder that it cannot write. Here
a file's name holds digests of all that went into it, so a file is either right or not looked for.
"""

import hashlib
import logging
import pickle
import secrets
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite  # type: ignore[import-untyped]
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from edgesteer_controller.compiled.folders import NoFolder, cache_folders, first_writable
from edgesteer_controller.compiled.sources import UnknownSource, package_folder, source_digest

# Where a program has set up no logging, Python prints warnings as plain lines on standard error.
log = logging.getLogger(__name__)

_TOOLS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclass
class Compilations:
    """What this process has compiled. `trouble` is the first reason why a kernel could not be kept."""

    count: int = 0
    folders: set[Path] = field(default_factory=set)
    trouble: str | None = None

    def begin(self) -> None:
        if not self.count:
            log.warning("Compiling the solver for this machine, which can take a minute.")
        self.count += 1

    def cannot_keep(self, reason: object) -> None:
        if not self.trouble:
            self.trouble = str(reason)
            log.warning("The compiled code cannot be kept, so the next run will compile again: %s.", reason)


COMPILATIONS = Compilations()


class KernelCache(NullCache):  # type: ignore[misc]
    """Numba calls `load_overload` before it compiles, and `save_overload` after, both under its compiler's lock."""

    def __init__(self, function: FunctionType) -> None:
        module, file = function.__module__, Path(function.__code__.co_filename).absolute()
        self._name = f"{module}.{function.__qualname__}"
        self._folders = cache_folders(package_folder(module, file))
        self._sources: str | UnknownSource
        try:
            self._sources = source_digest(module, file)
        except UnknownSource as error:
            self._sources = error

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            name = self._file_name(signature, context.codegen())
            for folder in self._folders:
                if payload := _read(folder / name):
                    return CompileResult._rebuild(context, *pickle.loads(payload))
            first_writable(self._folders)
        except (UnknownSource, NoFolder) as error:
            COMPILATIONS.begin()
            COMPILATIONS.cannot_keep(error)
        else:
            COMPILATIONS.begin()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            COMPILATIONS.cannot_keep(f"{self._name} holds an address of this process, such as a large global array's")
            return
        try:
            path = first_writable(self._folders) / self._file_name(signature, result.codegen)
        except (UnknownSource, NoFolder) as error:
            COMPILATIONS.cannot_keep(error)
            return
        try:
            self._remove_outdated(path.parent)
            _write(path, dumps(result._reduce()))
            COMPILATIONS.folders.add(path.parent)
        except OSError as error:
            COMPILATIONS.cannot_keep(f"{path.parent}: {error.strerror}")

    def _file_name(self, signature: Any, codegen: Any) -> str:
        if isinstance(self._sources, UnknownSource):
            raise self._sources
        variant = (_described(signature), codegen.magic_tuple(), numba.config.BOUNDSCHECK, _TOOLS)
        return f"{self._name}-{self._sources}-{hashlib.sha256(repr(variant).encode()).hexdigest()[:16]}.kernel"

    def _remove_outdated(self, folder: Path) -> None:
        for path in folder.glob(f"{self._name}-*.kernel"):
            if not path.name.startswith(f"{self._name}-{self._sources}-"):
                path.unlink(missing_ok=True)


def _described(kind: Any) -> object:
    """Numba's own name for a named tuple leaves out its module and its fields."""
    if isinstance(kind, numba.types.BaseNamedTuple):
        return kind.instance_class.__module__, str(kind), kind.fields, _described(tuple(kind))
    if isinstance(kind, tuple | list | numba.types.BaseTuple):
        return [_described(part) for part in kind]
    return str(kind)


def _read(path: Path) -> bytes | None:
    """Nothing if the file is missing or damaged."""
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(payload := data[_CHECKSUM_BYTES:]).digest() == data[:_CHECKSUM_BYTES]:
            return payload
    return None


def _write(path: Path, payload: bytes) -> None:
    """Whole or not at all, though several processes may write it at once. Other users may read it."""
    draft = path.with_suffix(f".{secrets.token_hex(4)}")
    try:
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
