"""Functions of a Gram matrix that is nearly diagonal, in single precision."""

import numpy as np
from numba import types

from gaugeopt.kernels.compiling import kernel
from reductions.arrays import Array

_VECTOR, _MATRIX = types.float32[::1], types.float32[:, ::1]


@kernel(_MATRIX, _VECTOR)
def squared_drift(gram: Array, lengths: Array) -> float:
    """Return the sum over i < j of (gram[i, j] / (lengths[i] + lengths[j]))^2."""
    total = 0.0
    for i in range(len(gram)):
        row = np.float32(0)
        for j in range(i):
            share = gram[i, j] / (lengths[i] + lengths[j])
            row += share * share
        total += float(row)
    return total


@kernel(_MATRIX, _VECTOR, _VECTOR, types.float32)
def clip_ratios(gram: Array, squares: Array, lengths: Array, threshold: float) -> None:
    """Overwrite the matrix with min(1, threshold / its root), to first order off the diagonal.

    ``squares`` is its diagonal, and ``lengths`` are the roots of that, raised to the threshold.
    """
    floor, one, zero = threshold * threshold, np.float32(1), np.float32(0)
    for i in range(len(gram)):
        a, square = lengths[i], squares[i]
        for j in range(len(gram)):
            b, low, high = lengths[j], min(square, squares[j]), max(square, squares[j])
            above = one if low >= floor else (high - floor) / (high - low) if high > floor else zero
            gram[i, j] *= -above * threshold / (a * b * (a + b))
        gram[i, i] = threshold / a
