"""The released code, taken from this repository's history, as a command that runs beside today's."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

import pytest

from tests.support.basics import need

COMMIT = "89f0cad"
HERE = Path(__file__).parent
PINNED, STORED = HERE / "pinned", HERE / "stored"
_PACKAGES = ("common", "agent", "controller", "loadtest")


@functools.cache
def released_folder():
    """It is kept between runs, because Numba keeps the compiled solvers beside their source."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "edgesteer-tests")
    folder = cache / COMMIT
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            _unpack(Path(scratch, COMMIT))
            try:
                Path(scratch, COMMIT).rename(folder)
            except OSError:
                assert folder.exists()  # another process was first
    return folder


def released_python():
    """A Python that imports the released packages, and finds their entry points first."""
    folder = released_folder()
    path = os.pathsep.join(str(folder / each) for each in (*_PACKAGES, "metadata"))
    return ["env", f"PYTHONPATH={path}", sys.executable]


def released_command():
    return [*released_python(), "-m", "edgesteer_common"]


def released_output(*arguments):
    command = [*released_python(), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=240, check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout


def _unpack(folder):
    command = [need("git"), "archive", COMMIT, "pyproject.toml", *_PACKAGES]
    archive = subprocess.run(command, cwd=HERE.parents[1], capture_output=True, check=False)
    if archive.returncode:
        pytest.skip(f"commit {COMMIT} is not in this checkout's history; `git fetch --unshallow` brings it")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    _write_metadata(folder)


def _write_metadata(folder):
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    info = folder / "metadata" / f"edgesteer-{project['version']}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: edgesteer\nVersion: {project['version']}\n")
    groups = (
        f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in entries.items())
        for group, entries in project["entry-points"].items()
    )
    (info / "entry_points.txt").write_text("\n".join(groups))
