"""The compiled loops over observed entries.

Entries are in compressed rows: those of row i are ``pointers[i]:pointers[i + 1]``, with columns
``cols``. Each call covers the rows ``first:last``. A per-entry parameter may have length one,
which stands for all entries.
"""

import numba
import numpy as np
from numba import types

from gaugeopt.kernels.compiling import (
    COUNT,
    INDICES,
    MATRIX,
    OUT_MATRIX,
    OUT_VECTOR,
    POINTERS,
    VECTOR,
    kernel,
)
from gaugeopt.kernels.vectors import fused_row, row_add, row_combine, row_dot
from reductions.arrays import Array

_PATTERN = (COUNT, COUNT, POINTERS, INDICES)
_PIECEWISE = (VECTOR, VECTOR, VECTOR)
_ONE = np.uint64(1)
_RUN = 32
"""Entries whose factor rows stay in the first-level cache between reading and updating."""


@numba.njit(inline="always")
def _at(parameter: Array, entry: int) -> float:
    return parameter[entry if len(parameter) > 1 else np.uint64(0)]


@numba.njit(inline="always")
def _clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


@kernel(COUNT, COUNT, VECTOR, *_PIECEWISE, OUT_VECTOR)
def piecewise(
    first: int, last: int, r: Array, curvature: Array, lower: Array, upper: Array, slopes: Array
) -> float:
    """Return a piecewise loss of ``r[first:last]``, and write its gradient to ``slopes``."""
    total = 0.0
    if len(curvature) == len(lower) == len(upper) == 1:
        stiffness, give, low, high = curvature[0], 0.5 / curvature[0], lower[0], upper[0]
        for e in range(first, last):
            y = _clip(stiffness * r[e], low, high)
            total += y * (r[e] - give * y)
            slopes[e] = y
        return total
    for e in range(first, last):
        y = _clip(_at(curvature, e) * r[e], _at(lower, e), _at(upper, e))
        total += y * (r[e] - 0.5 * y / _at(curvature, e))
        slopes[e] = y
    return total


@kernel(*_PATTERN, VECTOR, VECTOR, *_PIECEWISE, MATRIX, MATRIX, OUT_MATRIX, OUT_MATRIX)
def fused_piecewise(
    first: int,
    last: int,
    pointers: Array,
    cols: Array,
    weights: Array,
    offset: Array,
    curvature: Array,
    lower: Array,
    upper: Array,
    U: Array,
    V: Array,
    gradient_U: Array,
    gradient_V: Array,
) -> float:
    """Return a piecewise loss of the entries of U V', and add its gradient in U and V.

    The factors are at most `vectors.MAX_FUSED_WIDTH` wide.
    """
    total, gradients = 0.0, (gradient_U, gradient_V)
    loss = (weights, offset, curvature, lower, upper)
    for i in range(first, last):
        total += fused_row(U, i, V, gradients, cols, (pointers[i], pointers[i + _ONE]), loss)
    return total


@kernel(*_PATTERN, MATRIX, MATRIX, OUT_VECTOR)
def sample(
    first: int, last: int, pointers: Array, cols: Array, U: Array, V: Array, out: Array
) -> None:
    """Write the entries of U V' to ``out``."""
    for i in range(first, last):
        for e in range(pointers[i], pointers[i + 1]):
            out[e] = row_dot(U, i, V, cols[e])


@kernel(*_PATTERN, VECTOR, MATRIX, OUT_MATRIX)
def multiply(
    first: int, last: int, pointers: Array, cols: Array, values: Array, V: Array, out: Array
) -> None:
    """Add Y V to ``out``, where Y holds ``values`` at the entries."""
    if V.shape[1] == 1:
        for i in range(first, last):
            total = 0.0
            for e in range(pointers[i], pointers[i + 1]):
                total += values[e] * V[cols[e], 0]
            out[i, 0] += total
        return
    for i in range(first, last):
        for start in range(pointers[i], pointers[i + 1], np.uint64(_RUN)):
            stop = min(start + np.uint64(_RUN), pointers[i + 1])
            row_combine(out, i, values[start:stop], V, cols[start:stop])


@kernel(*_PATTERN, VECTOR, MATRIX, OUT_MATRIX)
def multiply_transposed(
    first: int, last: int, pointers: Array, cols: Array, values: Array, U: Array, out: Array
) -> None:
    """Add Y' U to ``out``, where Y holds ``values`` at the entries."""
    if U.shape[1] == 1:
        for i in range(first, last):
            scale = U[i, 0]
            for e in range(pointers[i], pointers[i + 1]):
                out[cols[e], 0] += values[e] * scale
        return
    for i in range(first, last):
        for e in range(pointers[i], pointers[i + 1]):
            row_add(out, cols[e], values[e], U, i)


@kernel(INDICES, types.uint64[::1])
def count_by_row(rows: Array, counts: Array) -> None:
    """Count the entries of each row, without the wide copy that NumPy's bincount makes."""
    for e in range(len(rows)):
        counts[rows[e]] += _ONE


@kernel(INDICES, types.uint64[::1], types.uint32[::1])
def order_by_row(rows: Array, cursors: Array, order: Array) -> None:
    """Counting sort: write to ``order`` the entries of each row, from that row's cursor on."""
    for e in range(len(rows)):
        order[cursors[rows[e]]] = e
        cursors[rows[e]] += np.uint64(1)


@kernel(
    *_PATTERN, VECTOR, VECTOR, VECTOR, types.float64, MATRIX, OUT_MATRIX, OUT_VECTOR, OUT_MATRIX
)
def solve_short_rows(
    first: int,
    last: int,
    pointers: Array,
    cols: Array,
    weights: Array,
    offset: Array,
    curvature: Array,
    price: float,
    V: Array,
    system: Array,
    solution: Array,
    U: Array,
) -> None:
    """Minimise the squares plus price |u|^2 / 2 over each row u with few entries, given V.

    A row is short if it has at most ``len(solution)`` entries. Then u = V_i'a, and a solves a
    system of that order, whatever the rank. ``system`` and ``solution`` are scratch space.
    """
    for i in range(first, last):
        start, count = pointers[i], pointers[i + _ONE] - pointers[i]
        if count > len(solution):
            continue
        # Cholesky's method, row by row with forward substitution. The diagonal holds inverses.
        for a in range(count):
            weight, pivot = _at(weights, start + a), 0.0
            right = -offset[start + a] / weight
            for b in range(a):
                value = row_dot(V, cols[start + a], V, cols[start + b])
                for k in range(b):
                    value -= system[a, k] * system[b, k]
                system[a, b] = value = value * system[b, b]
                pivot, right = pivot + value * value, right - value * solution[b]
            ridge = price / (_at(curvature, start + a) * weight * weight)
            squared = row_dot(V, cols[start + a], V, cols[start + a]) - pivot
            system[a, a] = 1 / np.sqrt(max(squared, 0.0) + ridge)
            solution[a] = right * system[a, a]
        for step in range(count):
            a = count - _ONE - step
            solution[a] *= system[a, a]
            for b in range(a):
                solution[b] -= system[a, b] * solution[a]
        for k in range(U.shape[1]):
            U[i, k] = 0.0
        row_combine(U, i, solution, V, cols[start : start + count])
