"""Dense matrix products on our own threads, so that BLAS can stay serial throughout a solve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gaugeopt.kernels import threads
from reductions.arrays import Array, Matrix

_BLAS_SPEEDUP = 6
"""How many multiply-adds a matrix product does in the time that a kernel does one."""
_SMALL = 500_000
"""A product of fewer multiply-adds is never split, and should not wait to find that out."""

_MIN_WIDTH = 4
"""A thinner product is bound by reading the large factor, and takes as long as this one."""


def matmul(a: Matrix, b: Matrix) -> Array:
    """Return ``a @ b``, split along the longest dimension when both are large dense arrays."""
    if type(a) is not np.ndarray or type(b) is not np.ndarray or a.ndim != 2:
        return a @ b
    if a.size * b.shape[-1] < _SMALL and b.ndim == 2:
        return a @ b
    if b.ndim == 1:
        return matmul(a, b[:, None])[:, 0]
    if a.shape[1] != len(b):
        return a @ b  # This raises NumPy's own error.
    (m, k), n = a.shape, b.shape[1]
    work = max(m, _MIN_WIDTH) * k * max(n, _MIN_WIDTH) * a.itemsize / 8 / _BLAS_SPEEDUP
    if threads.parts_for(work) == 1 or min(m, k, n) < 1:
        return a @ b
    if a.dtype != b.dtype:
        a, b = (own.astype(np.result_type(a, b), copy=False) for own in (a, b))
    is_gram = m == n and a.ctypes.data == b.ctypes.data and a.strides == b.strides[::-1]
    if k > max(m, n) * 2 or ((is_gram or a.flags.f_contiguous) and k >= max(m, n)):
        return np.asarray(sum(_split(lambda own: a[:, own] @ b[own], k, work)))
    out = np.empty((m, n), a.dtype)
    if m >= n:
        _split(lambda own: np.matmul(a[own], b, out=out[own]), m, work)
    else:
        _split(lambda own: np.matmul(a, b[:, own], out=out[:, own]), n, work)
    return out


def add_product(a: Array, b: Array, out: Array) -> None:
    """Add a b, for a tall a, to a matrix or to a range of its columns."""
    work = a.size * b.shape[1] * a.itemsize / 8 / _BLAS_SPEEDUP
    _split(lambda own: np.add(out[own], a[own] @ b, out=out[own]), len(a), work)


def _split(task: Callable[[slice], Array], length: int, work: float) -> list[Any]:
    """Run a task on ranges of a length. NumPy's products release the GIL."""
    ranges = threads.ranges(length, work)
    return threads.run(lambda part: task(slice(*ranges[part])), len(ranges))
