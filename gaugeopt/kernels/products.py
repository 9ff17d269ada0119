"""Dense matrix products on our own threads, so that BLAS can stay serial throughout a solve."""

import numpy as np

from gaugeopt.kernels import blas, threads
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
    if not blas.takes(a, b):
        return a @ b
    is_gram = m == n > 1 and a.ctypes.data == b.ctypes.data and a.strides == b.strides[::-1]
    if k > max(m, n) * 2 or ((is_gram or a.flags.f_contiguous) and k >= max(m, n)):
        return _by_inner_ranges(a, b, _slices(k, work), is_gram)
    out = np.empty((m, n), a.dtype)
    if m >= n:
        threads.together([blas.product(a[own], b, out[own]) for own in _slices(m, work)])
    else:
        threads.together([blas.product(a, b[:, own], out[:, own]) for own in _slices(n, work)])
    return out


def add_product(a: Array, b: Array, out: Array) -> None:
    """Add a b, for a tall a, to a matrix or to a range of its columns."""
    is_fit = out.shape == (len(a), b.shape[1]) and a.shape[1] == len(b) and min(b.shape) > 1
    is_fit = is_fit and a.size * b.shape[1] >= _SMALL
    if not (is_fit and blas.takes(a, b) and blas.takes(a, out) and out.strides[1] == out.itemsize):
        out += a @ b
        return
    ranges = _slices(len(a), a.size * b.shape[1] * a.itemsize / 8 / _BLAS_SPEEDUP)
    threads.together([blas.product(a[own], b, out[own], 1.0) for own in ranges])


def _slices(length: int, work: float) -> list[slice]:
    return [slice(first, last) for first, last in threads.ranges(length, work) if first < last]


def _by_inner_ranges(a: Array, b: Array, ranges: list[slice], is_gram: bool) -> Array:
    shares = (np.zeros if is_gram else np.empty)((len(ranges), len(a), b.shape[1]), a.dtype)
    jobs = [
        blas.gram(a[:, own], out) if is_gram else blas.product(a[:, own], b[own], out)
        for own, out in zip(ranges, shares, strict=True)
    ]
    threads.together(jobs)
    total: Array = shares.sum(axis=0)
    if is_gram:
        total = total + total.T
        total.flat[:: len(total) + 1] /= 2
    return total
