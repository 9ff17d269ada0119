"""Picking entries of a matrix expression without an index of its full size."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from reductions.adapter.atoms import Selection
from reductions.arrays import Array, Shape
from reductions.lowrank import LowRank, checked_indices


class entries(Selection):
    """The entries ``X[rows, cols]`` of a matrix expression.

    CVXPY's own indexing allocates 8mn bytes. This atom stores only the indices, and it works
    with every CVXPY solver.

    Parameters
    ----------
    X : cvxpy.Expression of shape (m, n)
    rows, cols : array_like of int
        Indices that broadcast to one shape, which is the shape of the result. Pairs may
        repeat, and negative indices count from the end.

    Raises
    ------
    IndexError
        If an index is out of range.
    """

    def __init__(self, X: Any, rows: Any, cols: Any) -> None:
        X = self.cast(X)
        if X.ndim != 2:
            raise ValueError(f"entries needs a matrix, not an expression of shape {X.shape}.")
        self.rows, self.cols = checked_indices(rows, cols, X.shape)
        super().__init__(X)

    def shape_from_args(self) -> Shape:
        return self.rows.shape

    def get_data(self) -> list[Array]:
        return [self.rows, self.cols]

    def name(self) -> str:
        return f"entries({self.args[0].name()}, <{self.size} pairs>)"

    def numeric(self, values: list[Any]) -> Array:
        (matrix,) = values
        if isinstance(matrix, LowRank):
            return matrix.entries(self.rows, self.cols)
        if sp.issparse(matrix):
            picked = sp.csr_array(matrix)[self.rows.ravel(), self.cols.ravel()]
            return np.reshape(picked, self.shape)
        return np.asarray(matrix)[self.rows, self.cols]

    def _sources(self) -> Array:
        return np.asarray(self.rows + self.args[0].shape[0] * self.cols.astype(np.int64))
