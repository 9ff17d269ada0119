"""Dense matrix products on our own threads, so that BLAS can stay serial throughout a solve."""

import numpy as np

from gaugeopt.kernels import threads
from reductions.arrays import Array, Matrix

_BLAS_SPEEDUP = 12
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
    (m, k), n = a.shape, b.shape[1]
    parts = threads.parts_for(max(m, _MIN_WIDTH) * k * max(n, _MIN_WIDTH) / _BLAS_SPEEDUP)
    if parts == 1:
        return a @ b

    def share(length: int, part: int) -> slice:
        return slice(length * part // parts, length * (part + 1) // parts)

    if k > max(m, n) * 2 or (a.flags.f_contiguous and k >= max(m, n)):
        return np.asarray(sum(threads.run(lambda p: a[:, share(k, p)] @ b[share(k, p)], parts)))
    out = np.empty((m, n), np.result_type(a, b))
    if m >= n:
        threads.run(lambda p: np.matmul(a[share(m, p)], b, out=out[share(m, p)]), parts)
    else:
        threads.run(lambda p: np.matmul(a, b[:, share(n, p)], out=out[:, share(n, p)]), parts)
    return out
