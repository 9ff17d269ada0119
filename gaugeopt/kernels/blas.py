"""Products by SciPy's BLAS, as compiled jobs that a worker can run without the GIL."""

import ctypes
import functools
from typing import Any

import numpy as np
from llvmlite import ir
from scipy.linalg import cython_blas

from gaugeopt.kernels.emitting import DOUBLE, SINGLE, Value, Variable, called
from gaugeopt.kernels.native import Job, Kernel
from reductions.arrays import Array

_BY_REFERENCE = {"c": ir.IntType(8), "i": ir.IntType(32), "s": SINGLE, "d": DOUBLE}
_LETTERS = {np.dtype(np.float32): "s", np.dtype(np.float64): "d"}
_ARGUMENTS = {"gemm": "cciiixpipixpi", "gemv": "ciixpipixpi", "syrk": "cciixpixpi"}
"""Characters, integers, numbers x of the routine's precision, and pointers."""
_PLAIN, _TRANSPOSED, _UPPER = b"NTU"

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(name: str) -> int:
    """Return its address, or zero if it takes integers of another size."""
    capsule = cython_blas.__pyx_capi__[name]
    return _pointer(capsule, _name(capsule)) if b", int *," in _name(capsule) else 0


@Kernel
def _call(address: Value, kinds: str, *arguments: Value) -> None:
    pointers = (
        own if kind == "p" else Variable(own, _BY_REFERENCE[kind]).address
        for kind, own in zip(kinds, arguments, strict=True)
    )
    called(address, None, *pointers)


def _job(name: str, like: Array, *arguments: Any) -> Job:
    letter = _LETTERS[like.dtype]
    words = (own.ctypes.data if isinstance(own, np.ndarray) else own for own in arguments)
    job = _call.job(_routine(letter + name), _ARGUMENTS[name].replace("x", letter), *words)
    return job._replace(arguments=arguments)


def _layout(matrix: Array) -> tuple[bool, int]:
    """Return whether the rows are contiguous, and BLAS's leading dimension or else zero."""
    (m, n), (down, across), size = matrix.shape, matrix.strides, matrix.itemsize
    by_rows = n == 1 or across == size
    step, least = (down if m > 1 else n * size, n) if by_rows else (across, m)
    fits = (by_rows or m == 1 or down == size) and least * size <= step < 2**31
    return by_rows, step // size if fits and not step % size else 0


def takes(a: Array, b: Array) -> bool:
    """Test whether `product` can multiply these matrices, and any ranges of them."""
    is_typed = a.dtype == b.dtype and a.dtype in _LETTERS and _routine("dgemm")
    return bool(is_typed and max(*a.shape, *b.shape) < 2**31 and _layout(a)[1] and _layout(b)[1])


def product(a: Array, b: Array, out: Array, kept: float = 0.0) -> Job:
    """Return the job of writing a b + kept out, to contiguous rows. BLAS sees the transposes."""
    (m, k), n = a.shape, b.shape[1]
    (a_by_rows, a_step), (b_by_rows, b_step), step = _layout(a), _layout(b), _layout(out)[1]
    if n == 1:
        first = (_TRANSPOSED, k, m) if a_by_rows else (_PLAIN, m, k)
        return _job(
            "gemv", a, *first, 1.0, a, a_step, b, b_step if b_by_rows else 1, kept, out, step
        )
    flags = (_PLAIN if by_rows else _TRANSPOSED for by_rows in (b_by_rows, a_by_rows))
    return _job("gemm", a, *flags, n, m, k, 1.0, b, b_step, a, a_step, kept, out, step)


def gram(a: Array, out: Array) -> Job:
    """Return the job of writing the lower triangle of a a'."""
    by_rows, step = _layout(a)
    flag = _TRANSPOSED if by_rows else _PLAIN
    return _job("syrk", a, _UPPER, flag, *a.shape, 1.0, a, step, 0.0, out, len(out))
