"""The passes that a splitting method makes over each copy of its variable.

Row i of a copy reads entry ``cells[i]`` of the variable. Weights, offsets and the roots of the
stiffnesses hold one number for each row, or one for all. A state is in units of those roots.
"""

from numba import types

from gaugeopt.kernels.compiling import INDICES, OUT_VECTOR, VECTOR, kernel
from reductions.arrays import Array


@kernel(INDICES, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, OUT_VECTOR)
def reflect(
    cells: Array, weights: Array, offset: Array, roots: Array, x: Array, state: Array, out: Array
) -> None:
    """Write the mirror image of the state in the rows at x."""
    w, b, k = len(weights) > 1, len(offset) > 1, len(roots) > 1
    for i in range(len(cells)):
        out[i] = 2 * (weights[i * w] * x[cells[i]] + offset[i * b]) - state[i] / roots[i * k]


@kernel(VECTOR, types.float64, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def advance(
    roots: Array, relaxation: float, reflected: Array, nearest: Array, state: Array, step: Array
) -> None:
    """Move the state by the gap between the nearest rows and those of the variable."""
    k = len(roots) > 1
    for i in range(len(state)):
        step[i] = relaxation * (roots[i * k] * (nearest[i] - reflected[i] / 2) - state[i] / 2)
        state[i] += step[i]


@kernel(INDICES, VECTOR, VECTOR, VECTOR, OUT_VECTOR)
def collect(cells: Array, weights: Array, factors: Array, rows: Array, total: Array) -> None:
    """Add each row, times its weight and its factor, to the entry that it reads."""
    w, k = len(weights) > 1, len(factors) > 1
    for i in range(len(cells)):
        total[cells[i]] += weights[i * w] * factors[i * k] * rows[i]


@kernel(INDICES, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def anchor(
    cells: Array,
    weights: Array,
    offset: Array,
    curvature: Array,
    lower: Array,
    upper: Array,
    steps: Array,
    x: Array,
    slopes: Array,
) -> None:
    """Move x to the proximal point of a piecewise loss, and write the loss's slopes there.

    ``steps`` holds the step length of each entry of x, or one for all.
    """
    w, b, k, t = len(weights) > 1, len(offset) > 1, len(curvature) > 1, len(steps) > 1
    low, high = len(lower) > 1, len(upper) > 1
    for i in range(len(cells)):
        weight, step = weights[i * w], steps[cells[i] * t]
        row, give = weight * x[cells[i]] + offset[i * b], 1 / curvature[i * k]
        slopes[i] = min(max(row / (give + weight * weight * step), lower[i * low]), upper[i * high])
        x[cells[i]] -= step * weight * slopes[i]


@kernel(VECTOR, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def measure(
    roots: Array, rows: Array, state: Array, last_rows: Array, multiplier: Array, squares: Array
) -> None:
    """Update the last rows and multiplier. Write the squares of their changes, then their own."""
    k = len(roots) > 1
    moved_rows = moved_multiplier = in_rows = in_multiplier = 0.0
    for i in range(len(state)):
        root = roots[i * k]
        pull = root * rows[i] - state[i]
        moved_rows += (root * (rows[i] - last_rows[i])) ** 2
        moved_multiplier += (pull - multiplier[i] / root) ** 2
        in_rows += (root * rows[i]) ** 2
        in_multiplier += pull**2
        last_rows[i], multiplier[i] = rows[i], root * pull
    squares[0], squares[1] = moved_rows, moved_multiplier
    squares[2], squares[3] = in_rows, in_multiplier


@kernel(VECTOR, VECTOR, VECTOR, OUT_VECTOR)
def restate(roots: Array, rows: Array, multiplier: Array, state: Array) -> None:
    """Write the state that stands for these rows and this multiplier."""
    k = len(roots) > 1
    for i in range(len(state)):
        state[i] = roots[i * k] * rows[i] - multiplier[i] / roots[i * k]


@kernel(INDICES, VECTOR, VECTOR, OUT_VECTOR)
def pick(cells: Array, weights: Array, x: Array, rows: Array) -> None:
    w = len(weights) > 1
    for i in range(len(cells)):
        rows[i] = weights[i * w] * x[cells[i]]
