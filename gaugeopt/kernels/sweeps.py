"""Raising log det(C - Y) over a box of symmetric Y, one row and column at a time.

Each row is a lasso, solved by coordinate descent on its nonzeros. After Friedman, Hastie and
Tibshirani, "Sparse Inverse Covariance Estimation with the Graphical Lasso".
"""

from numba import types

from gaugeopt.kernels.compiling import MATRIX, OUT_MATRIX, OUT_VECTOR, VECTOR, kernel
from reductions.arrays import Array

_SLOTS = types.uint64[::1]
_PASSES, _SEARCHES = 40, 6
"""The most passes over a row's nonzeros, and searches for more. The next sweep goes on from there."""


@kernel(MATRIX, VECTOR, OUT_VECTOR)
def _combine(W: Array, beta: Array, out: Array) -> None:
    out[:] = 0.0
    for i in range(len(beta)):
        own, row = beta[i], W[i]
        if own != 0:
            for k in range(len(out)):
                out[k] += own * row[k]


@kernel(MATRIX, VECTOR, _SLOTS, types.float64, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def _descend(
    W: Array, limits: Array, slots: Array, tol: float, beta: Array, pull: Array, room: Array
) -> None:
    """Solve the lasso in the entries ``slots``, at which ``pull`` lists minus the gradient."""
    count = len(slots)
    for a in range(count):
        row, part = W[slots[a]], room[a * count : (a + 1) * count]
        for b in range(count):
            part[b] = row[slots[b]]
    for _ in range(_PASSES):
        largest = 0.0
        for a in range(count):
            i, part = slots[a], room[a * count : (a + 1) * count]
            aim = pull[a] + part[a] * beta[i]
            new = (aim - min(max(aim, -limits[i]), limits[i])) / part[a]
            step = new - beta[i]
            if step != 0:
                beta[i], largest = new, max(largest, abs(step))
                for b in range(count):
                    pull[b] -= step * part[b]
        if largest <= tol:
            return


@kernel(MATRIX, MATRIX, types.float64, *[OUT_MATRIX] * 4, OUT_VECTOR, _SLOTS)
def sweep(
    C: Array,
    limits: Array,
    tol: float,
    W: Array,
    Y: Array,
    betas: Array,
    vectors: Array,
    room: Array,
    slots: Array,
) -> None:
    """Update Y and W = C - Y, and each row's regression on the others, to within ``tol``.

    ``vectors``, ``room`` and ``slots`` are scratch: two rows, a whole matrix and one row.
    """
    order, fit, pull = len(C), vectors[0], vectors[1]
    for j in range(order):
        beta, data, limit = betas[j], C[j], limits[j]
        _combine(W, beta, fit)
        for search in range(_SEARCHES):
            count, is_met = 0, search > 0
            for i in range(order):
                excess = abs(data[i] - fit[i]) - limit[i]
                if i != j and (beta[i] != 0 or excess > 0):
                    slots[count], pull[count] = i, data[i] - fit[i]
                    is_met &= beta[i] != 0 or excess <= tol * W[i, i]
                    count += 1
            if is_met:
                break
            _descend(W, limit, slots[:count], tol, beta, pull, room)
            _combine(W, beta, fit)
        for i in range(order):
            if i != j:
                y = min(max(data[i] - fit[i], -limit[i]), limit[i])
                Y[i, j] = Y[j, i] = limit[i] if beta[i] > 0 else -limit[i] if beta[i] < 0 else y
                W[i, j] = W[j, i] = data[i] - Y[j, i]
