"""Compiled kernels are kept, are never used once their source has changed, and the user is told of each compilation."""

import os
import subprocess
import sys

import pytest

COMPILING = "Compiling the solver"
NOT_KEPT = "cannot be kept"
SOURCES = {
    "__init__.py": "",
    "far/__init__.py": "",
    "far/constants.py": "FACTOR = 2\n",
    "steps.py": """
from edgesteer_controller.compiled import step
from .far.constants import FACTOR

@step
def scaled(number):
    return FACTOR * number
""",
    "main.py": """
from edgesteer_controller.compiled import kernel
from edgesteer_sample import steps

@kernel
def answer():
    return steps.scaled(21)
""",
}


class Sample:
    """A package whose kernel is spread over three files."""

    def __init__(self, folder):
        self.folder, self.package = folder, folder / "edgesteer_sample"
        (self.package / "far").mkdir(parents=True)
        for name, text in SOURCES.items():
            (self.package / name).write_text(text)

    def run(self, **variables):
        """The kernel's answer, and what the user was told."""
        folders = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(self.folder / "cache")}
        command = [sys.executable, "-B", "-c", "from edgesteer_sample.main import answer; print(answer())"]
        done = subprocess.run(
            command, cwd=self.folder, env=os.environ | folders | variables, capture_output=True, text=True, check=True
        )
        return int(done.stdout), done.stderr

    def kept(self):
        return list(self.folder.rglob("*.kernel"))


@pytest.fixture
def sample(tmp_path):
    return Sample(tmp_path)


def test_a_kernel_is_compiled_once_and_again_when_a_file_two_imports_away_changes(sample):
    answer, said = sample.run()
    assert (answer, said.count(COMPILING), NOT_KEPT in said) == (42, 1, False)
    assert sample.run() == (42, "")
    (sample.package / "far/constants.py").write_text("FACTOR = 3\n")
    answer, said = sample.run()
    assert (answer, COMPILING in said, len(sample.kept())) == (63, True, 1)


def test_a_damaged_file_is_replaced_and_a_later_folder_is_searched_too(sample):
    sample.run()
    (file,) = sample.kept()
    whole = file.read_bytes()
    assert sample.run(NUMBA_CACHE_DIR=str(sample.folder / "empty")) == (42, "")
    file.write_bytes(whole[: len(whole) // 2])
    answer, said = sample.run()
    assert (answer, COMPILING in said) == (42, True)
    assert file.stat().st_size > len(whole) // 2


def test_where_no_folder_can_be_written_it_works_and_gives_each_cause(sample):
    """A file stands where each folder would go, which stops root too."""
    (blocked := sample.package / "__pycache__").touch()
    answer, said = sample.run(NUMBA_CACHE_DIR=str(blocked / "chosen"), XDG_CACHE_HOME=str(blocked / "home"))
    assert (answer, said.count(NOT_KEPT), sample.kept()) == (42, 1, [])
    assert f"{blocked}: File exists" in said
    assert f"{blocked}/chosen" in said
    assert f"{blocked}/home" in said


def test_a_missing_source_is_named_and_nothing_is_kept(sample):
    with (sample.package / "steps.py").open("a") as file:
        file.write("\ndef later():\n    from edgesteer_sample.moved import thing\n")
    answer, said = sample.run()
    assert (answer, sample.kept()) == (42, [])
    assert "the source of edgesteer_sample.moved is missing" in said


AFTER_COMPILING_AHEAD = """
import sys
import numpy as np
from edgesteer_common.cli import main
from edgesteer_common.solvers import SOLVERS
from edgesteer_controller.api import solve
from edgesteer_controller.compiled.cache import KernelCache
from edgesteer_controller.research.learning.fleets import GENERATORS

main(["compile"], standalone_mode=False)
KernelCache.load_overload = lambda cache, *_: sys.exit(f"edgesteer compile left out {cache._name}")
for generate in GENERATORS.values():
    for solver in SOLVERS:
        solve(generate(np.random.default_rng(0), 12), solver)
policies = "exact,myopic,kg,ns,lbs,sh"
main(["simulate", "--generator", "paper", "--slots", "3", "--policy", policies], standalone_mode=False)
"""


def test_compiling_ahead_reaches_every_kernel_that_solving_and_simulating_use():
    """It asks which kernels are looked for, so that it also fails when an earlier run has left them on disk."""
    done = subprocess.run([sys.executable, "-c", AFTER_COMPILING_AHEAD], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
