"""Solving with a positive semidefinite matrix, whatever the units of its rows."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from reductions.arrays import Array, Matrix, dense

Solve = Callable[[Array], Array]


def damped_solver(matrix: Matrix, added: Array) -> Solve | None:
    """Factor ``matrix + diag(added)``. Return None if rounding leaves it indefinite."""
    matrix = dense(matrix)
    diagonal = matrix.diagonal() + added
    if not diagonal.size:
        return lambda vector: vector
    if not diagonal.min() > 0:
        return None
    scale = 1 / np.sqrt(diagonal)
    scaled = matrix * scale * scale[:, None]
    scaled.flat[:: len(scale) + 1] = 1.0
    factor, failed = lapack.dpotrf(scaled.T, overwrite_a=True, clean=False)
    return None if failed else lambda vector: scale * lapack.dpotrs(factor, scale * vector)[0]
