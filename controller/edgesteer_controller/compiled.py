"""How the solvers are compiled with Numba."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _digest(folder: Path) -> str:
    """Covers the files that every kernel builds on, and the folder of the solver that this one belongs to."""
    here = Path(__file__).parent
    files = [here / "compiled.py", *(here / "problem" / name for name in ("data.py", "model.py", "feasibility.py"))]
    files += sorted(folder.glob("*.py")) if folder.parent == here / "solvers" else []
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the interpreter's lock, and is cached on disk if possible.

    Numba caches beside the source, else in the user's cache folder. By itself it would notice a change to the kernel's
    own file only, so the cache's name also carries a digest of the code that the kernel may call.
    """
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable: compile at each start.
        return cast(F, numba.njit(**options)(function))


def step(function: F) -> F:
    """Let kernels call a function that creates and returns no array. Called from Python, it runs as plain Python.

    Steps count no references to their arrays, which makes them much quicker to compile and to call.
    """
    return cast(F, register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True)(function))


def inlined(function: F) -> F:
    """A `step` for inner loops, copied into its callers. A real call passes each array as seven words."""
    return cast(F, register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, forceinline=True)(function))


def unchecked(function: F) -> F:
    """Call a kernel without working out its arguments' types each time, which takes longer than a small solve.

    The caller must pass the same types every time: the same dtype, dimensions and C order for each array.
    """
    entry: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = cast(Any, function).compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(F, call)
