"""A change of variables that pulls nearly dependent columns apart.

Along their combination the gradient is so small that a solver and its recheck both take it for
zero, while a very long step may still gain much. As a column of its own, it is in plain sight.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gaugeopt.dispatch.cones.program import ConeProgram
from gaugeopt.operators.nearness import NEARLY, are_counts
from reductions.arrays import Array

_MAX_COLUMNS, _MAX_WORK, _MAX_FILL = 1000, 3e7, 4
"""The columns are made dense. That is cheap beside the solve if it takes so many multiply-adds, or
so many cells for each entry."""


def _entangled(program: ConeProgram, marks: Array) -> Array:
    """Unmark the columns that have a square, or a row in which no other is marked."""
    A, marks = program.constraints, marks.copy()
    marks[program.curvature.cols] = False
    is_alone = A.row_sums(marks[A.cols])[A.rows] == 1
    marks[A.cols[is_alone]] = False
    return np.asarray(marks & (np.diff(program.A.indptr) > 0))


def _dense_columns(program: ConeProgram, columns: Array) -> Array | None:
    """Return the rows that read these columns, and the cost, unless there is no need or no room."""
    values = program.A.data[np.repeat(columns, np.diff(program.A.indptr))]
    if are_counts(values):
        return None
    part = program.A[:, columns]
    used, rows = np.unique(part.indices, return_inverse=True)
    shape = len(used), part.shape[1]
    most_cells = max(_MAX_WORK / shape[1], _MAX_FILL * part.nnz)
    if shape[1] > _MAX_COLUMNS or shape[0] * shape[1] > most_cells:
        return None
    return np.vstack(
        [sp.csc_array((values, rows, part.indptr), shape).toarray(), program.c[columns]]
    )


def _equilibrate(matrix: Array) -> Array:
    """Scale the rows alike and the columns to unit length, and return the columns' divisors."""
    tiny = np.finfo(float).tiny
    matrix /= (largest := np.maximum(np.abs(matrix).max(axis=0), tiny))
    matrix /= np.maximum(np.abs(matrix).max(axis=1), tiny)[:, None]
    matrix /= (lengths := np.maximum(np.linalg.norm(matrix, axis=0), 1.0))
    return np.asarray(largest * lengths)


def separating_basis(program: ConeProgram, marks: Array) -> Any:
    """Return T so that the marked columns are well apart in z, where x = T z, or None if they are.

    T is the identity, except that each nearly dependent combination replaces one of its columns.
    """
    marks = _entangled(program, marks) if marks.any() else marks
    if marks.sum() < 2 or (matrix := _dense_columns(program, marks)) is None:
        return None
    columns, sizes = np.flatnonzero(marks), _equilibrate(matrix)
    least, most = NEARLY
    if not scipy.linalg.lapack.dpotrf(matrix.T @ matrix - most**2 * np.eye(len(columns)))[1]:
        return None
    _, values, vectors = np.linalg.svd(np.linalg.qr(matrix, "r"), full_matrices=False)
    if not (is_near := (values > least * values[0]) & (values < most)).any():
        return None
    pivots = scipy.linalg.qr(vectors[is_near], mode="r", pivoting=True)[1][: is_near.sum()]
    steps = vectors[is_near] / sizes * (sizes[pivots] / values[is_near])[:, None]
    if not np.isfinite(steps).all():
        return None
    basis = sp.lil_array(sp.eye_array(len(marks)))
    basis[np.ix_(columns, columns[pivots])] = steps.T
    return sp.csc_array(basis)
