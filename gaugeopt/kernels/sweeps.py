"""Raising log det(C - Y) over a box of symmetric Y, one row and column at a time.

Each row is a lasso, solved by coordinate descent on its nonzeros, with Newton steps where that is
slow. After Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
Graphical Lasso".
"""

import math

from numba import types

from gaugeopt.kernels.compiling import MATRIX, OUT_MATRIX, OUT_VECTOR, VECTOR, kernel
from reductions.arrays import Array

_SLOTS = types.uint64[::1]
_LEAST_PASSES, _ENTRIES_PER_PASS = 4, 8
"""A Newton step costs about so many passes, and one more for each so many entries."""
_ROUNDS, _SEARCHES = 30, 30
"""The most rounds of both on a row's nonzeros, and searches for further nonzeros."""
_TRIALS, _SHORTER = 4, 0.3
"""A Newton step is tried at so many lengths, each this share of the last."""


@kernel(MATRIX, VECTOR, OUT_VECTOR)
def _combine(W: Array, beta: Array, out: Array) -> None:
    out[:] = 0.0
    for i in range(len(beta)):
        own, row = beta[i], W[i]
        if own != 0:
            for k in range(len(out)):
                out[k] += own * row[k]


@kernel(VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def _pass(gram: Array, limits: Array, beta: Array, pull: Array) -> float:
    """Minimise over each entry in turn, and return the largest step."""
    count, largest = len(beta), 0.0
    for a in range(count):
        row = gram[a * count : (a + 1) * count]
        aim = pull[a] + row[a] * beta[a]
        new = (aim - min(max(aim, -limits[a]), limits[a])) / row[a]
        step = new - beta[a]
        if step != 0:
            beta[a], largest = new, max(largest, abs(step))
            for b in range(count):
                pull[b] -= step * row[b]
    return largest


@kernel(VECTOR, VECTOR)
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel(VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def _solve(gram: Array, beta: Array, step: Array, factor: Array) -> bool:
    """Divide the step by the Gram matrix of beta's nonzeros. Return False if that is singular."""
    count = len(beta)
    for a in range(count):
        row = factor[a * count : a * count + a + 1]
        if beta[a] == 0:
            row[:], step[a] = 0.0, 0.0
            continue
        for b in range(a + 1):
            row[b] = 0.0
            if beta[b] != 0:
                left = gram[a * count + b] - _dot(row[:b], factor[b * count : b * count + b])
                if b == a and not left > 0:
                    return False
                row[b] = left / factor[b * count + b] if b < a else math.sqrt(left)
        step[a] = (step[a] - _dot(row[:a], step[:a])) / row[a]
    for a in range(count - 1, -1, -1):
        if beta[a] != 0:
            row = factor[a * count : a * count + a + 1]
            own = step[a] / row[a]
            step[a] = own
            for b in range(a):
                step[b] -= own * row[b]
    return True


@kernel(VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def _newton(gram: Array, limits: Array, beta: Array, pull: Array, room: Array) -> bool:
    """Step towards the minimum at beta's signs. Return whether some entry stopped at zero.

    If stopping all that would cross zero does not help, a shorter step does: at worst to the first.
    """
    count, first = len(beta), 1.0
    step, move, bend = room[:count], room[count : 2 * count], room[2 * count : 3 * count]
    for a in range(count):
        step[a] = pull[a] - math.copysign(limits[a], beta[a])
    if not _solve(gram, beta, step, room[3 * count :]):
        return False
    for a in range(count):
        if beta[a] * (beta[a] + step[a]) < 0:
            first = min(first, -beta[a] / step[a])
    for trial in range(_TRIALS + 1):
        length, change = max(_SHORTER**trial if trial < _TRIALS else 0.0, first), 0.0
        for a in range(count):
            is_crossing = beta[a] * step[a] < 0 and -beta[a] / step[a] <= length
            move[a] = -beta[a] if is_crossing else length * step[a]
        for a in range(count):
            bend[a] = _dot(gram[a * count : (a + 1) * count], move)
            change += move[a] * (bend[a] / 2 - pull[a] + math.copysign(limits[a], beta[a]))
        if change <= 0 or length == first:
            break
    for a in range(count):
        beta[a] += move[a]
        pull[a] -= bend[a]
    return first < 1


@kernel(MATRIX, VECTOR, _SLOTS, types.float64, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def _descend(
    W: Array, limits: Array, slots: Array, tol: float, beta: Array, pull: Array, room: Array
) -> None:
    """Solve the lasso in the entries ``slots``, at which ``pull`` lists minus the gradient."""
    count = len(slots)
    own, bounds, end = room[:count], room[count : 2 * count], (count + 2) * count
    gram = room[2 * count : end]
    for a in range(count):
        row, part = W[slots[a]], gram[a * count : (a + 1) * count]
        own[a], bounds[a] = beta[slots[a]], limits[slots[a]]
        for b in range(count):
            part[b] = row[slots[b]]
    period = _LEAST_PASSES + count // _ENTRIES_PER_PASS
    for done in range(1, _ROUNDS * period + 2):
        if _pass(gram, bounds, own, pull) <= tol:
            break
        if done % period == 0:
            for _ in range(count):
                if not _newton(gram, bounds, own, pull, room[end:]):
                    break
    for a in range(count):
        beta[slots[a]] = own[a]


@kernel(
    types.int64, types.int64, MATRIX, MATRIX, types.float64, *[OUT_MATRIX] * 4, OUT_VECTOR, _SLOTS
)
def sweep(
    first: int,
    last: int,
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
    """Update some rows of Y and W = C - Y, and their regressions on the others, to ``tol``.

    The scratch is two rows in ``vectors``, one in ``slots``, and 2 n^2 + 5 n numbers in ``room``.
    """
    order, fit, pull = len(C), vectors[0], vectors[1]
    for j in range(first, last):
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
