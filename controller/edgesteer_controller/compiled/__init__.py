"""How the solvers are compiled with Numba."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from edgesteer_controller.compiled.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls, on its first use. It releases the interpreter's lock, and is kept on disk.

    Have `edgesteer compile` use a new kernel, so that users do not wait for it.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    dispatcher._cache = KernelCache(cast(FunctionType, function))
    return cast(F, dispatcher)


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
