"""Solving with a positive semidefinite matrix, whatever the units of its rows."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from reductions.arrays import Array, Matrix, dense

Solve = Callable[[Array], Array]


def damped_solver(matrix: Matrix, added: Array, lone: slice = slice(0)) -> Solve | None:
    """Factor ``matrix + diag(added)``. Return None if rounding leaves it indefinite.

    The block of a sparse matrix at ``lone`` is diagonal. It is eliminated, and the rest is dense.
    """
    if lone.stop and sp.issparse(matrix):
        return _eliminating(sp.csr_array(matrix), added, lone)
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


def _eliminating(matrix: sp.csr_array, added: Array, lone: slice) -> Solve | None:
    rest = np.delete(np.arange(len(added)), lone)
    pivots, rows = (matrix.diagonal() + added)[lone], matrix[rest]
    coupling = rows[:, lone]
    shares = coupling @ sp.diags_array(1 / pivots)
    inner = damped_solver(dense(rows[:, rest]) - dense(shares @ coupling.T), added[rest])
    if inner is None:
        return None

    def solve(vector: Array) -> Array:
        solution = np.empty(len(vector))
        solution[rest] = inner(vector[rest] - shares @ vector[lone])
        solution[lone] = vector[lone] / pivots - shares.T @ solution[rest]
        return solution

    return solve
