"""The passes that a splitting method makes over each copy of its variable.

Row i of a copy reads entry ``cells[i]`` of the variable. Weights and offsets hold one number for
each row, or one for all.
"""

from numba import types

from gaugeopt.kernels.compiling import INDICES, OUT_VECTOR, VECTOR, kernel
from reductions.arrays import Array


@kernel(INDICES, VECTOR, VECTOR, types.float64, VECTOR, VECTOR, OUT_VECTOR)
def reflect(
    cells: Array, weights: Array, offset: Array, scale: float, x: Array, state: Array, out: Array
) -> None:
    """Write the rows at the mirror image of the state in x."""
    w, b = len(weights) > 1, len(offset) > 1
    for i in range(len(cells)):
        out[i] = scale * (2 * weights[i * w] * x[cells[i]] - state[i]) + offset[i * b]


@kernel(VECTOR, types.float64, types.float64, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def advance(
    offset: Array,
    scale: float,
    relaxation: float,
    reflected: Array,
    nearest: Array,
    state: Array,
    step: Array,
) -> None:
    """Move the state by the gap between the nearest rows and the variable."""
    b = len(offset) > 1
    for i in range(len(state)):
        gap = (nearest[i] - (reflected[i] + offset[i * b]) / 2) / scale - state[i] / 2
        step[i] = relaxation * gap
        state[i] += relaxation * gap


@kernel(INDICES, VECTOR, VECTOR, OUT_VECTOR)
def collect(cells: Array, weights: Array, state: Array, total: Array) -> None:
    """Add each row of a copy to the entry that it reads."""
    w = len(weights) > 1
    for i in range(len(cells)):
        total[cells[i]] += weights[i * w] * state[i]
