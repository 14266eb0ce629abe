"""`time.perf_counter` for kernels, which reach it by name so that they can still be cached."""

import ctypes
import math
import time

from llvmlite import binding  # type: ignore[import-untyped]
from numba import types

from edgesteer_controller.compiled import step

_SYMBOL = "edgesteer_perf_counter"
_callback = ctypes.CFUNCTYPE(ctypes.c_double)(time.perf_counter)
binding.add_symbol(_SYMBOL, ctypes.cast(_callback, ctypes.c_void_p).value)
_now = types.ExternalFunction(_SYMBOL, types.float64())


@step
def is_past(stop_at: float) -> bool:
    """Reading the clock takes the interpreter's lock, so ask only every few milliseconds."""
    return stop_at < math.inf and _now() >= stop_at
