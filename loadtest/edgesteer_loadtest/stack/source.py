"""The source that a stack's images are built from: the checkout, or a copy of what is installed."""

from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import tomli_w

_FOLDERS = ("common", "agent", "controller", "loadtest")


def checkout() -> Path | None:
    """The checkout that this code runs from, if it does."""
    root = Path(__file__).resolve().parents[3]
    return root if (root / "pyproject.toml").is_file() and (root / "loadtest").is_dir() else None


def installed_source() -> dict[str, bytes]:
    """The installed packages, laid out as in a checkout, with a pyproject.toml that builds them again."""
    files = {"pyproject.toml": tomli_w.dumps(_project()).encode()}
    for folder in _FOLDERS:
        spec = find_spec(f"edgesteer_{folder}")
        assert spec and spec.origin
        package = Path(spec.origin).parent
        for path in package.rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                files[f"{folder}/{path.relative_to(package.parent)}"] = path.read_bytes()
    return files


def _project() -> dict[str, Any]:
    installed = distribution("edgesteer")
    points = installed.entry_points
    groups = {group: {point.name: point.value for point in points.select(group=group)} for group in points.groups}
    return {
        "build-system": {"requires": ["hatchling"], "build-backend": "hatchling.build"},
        "project": {
            "name": installed.name,
            "version": installed.version,
            "dependencies": _needed(installed.requires or [], ""),
            "optional-dependencies": {
                extra: _needed(installed.requires or [], extra) for extra in ("controller", "learn")
            },
            "scripts": groups.pop("console_scripts"),
            "entry-points": groups,
        },
        "tool": {"hatch": {"build": {"packages": [f"{folder}/edgesteer_{folder}" for folder in _FOLDERS]}}},
    }


def _needed(requirements: list[str], extra: str) -> list[str]:
    """The requirements of one extra, or with "" those of every install."""
    marker = f"extra == '{extra}'" if extra else ""
    parts = (line.replace('"', "'").partition(";") for line in requirements)
    return [requirement for requirement, _, condition in parts if condition.strip() == marker]
