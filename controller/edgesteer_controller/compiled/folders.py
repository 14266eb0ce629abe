"""Where compiled kernels are kept. All the folders are searched, and the first that can be written gets new ones."""

import hashlib
import os
import tempfile
from pathlib import Path

CACHE_VARIABLE = "NUMBA_CACHE_DIR"


class NoFolder(Exception):
    """No folder can be written. The message gives the cause for each."""


def cache_folders(package: Path) -> list[Path]:
    """The one that the user chose, the package's own, and the user's cache. Installs that share one stay apart."""
    install = "edgesteer-" + hashlib.sha256(os.fsencode(package)).hexdigest()[:8]
    chosen = os.environ.get(CACHE_VARIABLE)
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 - it never raises
    return [
        *([Path(chosen, install).absolute()] if chosen else []),
        package / "__pycache__",
        *([users / install] if users.is_absolute() else []),
    ]


def first_writable(folders: list[Path]) -> Path:
    causes = []
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            causes.append(f"{folder}: {error.strerror}")
        else:
            return folder
    raise NoFolder(
        f"no folder can be written ({'; '.join(causes)}). Run `edgesteer compile` as the user who installed edgesteer, "
        f"or set {CACHE_VARIABLE} to a folder that this user can write"
    )
