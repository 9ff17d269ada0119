"""How kernels are declared: one signature each, compiled on import and cached on disk."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

from gaugeopt.kernels.caching import enable_caching

VECTOR = types.Array(types.float64, 1, "C", readonly=True)
MATRIX = types.Array(types.float64, 2, "C", readonly=True)
INDICES = types.Array(types.uint32, 1, "C", readonly=True)
INTEGERS = types.Array(types.int64, 1, "C", readonly=True)
OUT_INTEGERS = types.int64[::1]
OUT_VECTOR = types.float64[::1]
OUT_MATRIX = types.float64[:, ::1]
COUNT, INTEGER, NUMBER = types.uint64, types.int64, types.float64

_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
"""Everything but the assumption of finite numbers, since bounds may be infinite."""


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function for these argument types, to run without the GIL."""

    def compile_function(function: Callable[..., Any]) -> Any:
        # Kernels allocate nothing, so they go without Numba's atomic reference counts.
        options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False}
        dispatcher = numba.njit(**options)(function)
        if dispatcher is function:  # NUMBA_DISABLE_JIT is set.
            return function
        enable_caching(dispatcher)
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
        return dispatcher

    return compile_function
