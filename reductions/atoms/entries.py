"""Picking entries of a matrix expression without an index of its full size."""

from typing import Any

import cvxpy.lin_ops.lin_utils as lin_utils
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS, separable_canon

from reductions.arrays import Array, Shape
from reductions.lowrank import LowRank, checked_indices


class entries(AffAtom):
    """The entries ``X[rows, cols]`` of a matrix expression.

    CVXPY's own indexing allocates 8mn bytes. This atom stores only the indices, and it works
    with every CVXPY solver.

    Parameters
    ----------
    X : cvxpy.Expression, shape (m, n)
    rows, cols : array_like of int
        Indices that broadcast to one shape, which is the shape of the result. Pairs may
        repeat, and negative indices count from the end.

    Raises
    ------
    IndexError
        If an index is out of range.
    """

    def __init__(self, X: Any, rows: Any, cols: Any) -> None:
        X = self.cast_to_const(X)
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

    def is_atom_log_log_convex(self) -> bool:
        return True

    def is_atom_log_log_concave(self) -> bool:
        return True

    def numeric(self, values: list[Any]) -> Array:
        (matrix,) = values
        if isinstance(matrix, LowRank):
            return matrix.entries(self.rows, self.cols)
        if sp.issparse(matrix):
            picked = sp.csr_array(matrix)[self.rows.ravel(), self.cols.ravel()]
            return np.reshape(picked, self.shape)
        return np.asarray(matrix)[self.rows, self.cols]

    def _selector(self) -> Any:
        """Return the sparse matrix of this map, in CVXPY's column-major order."""
        m, n = self.args[0].shape
        source = np.ravel(self.rows + m * self.cols.astype(np.int64), order="F")
        layout = (np.ones(self.size), source, np.arange(self.size + 1))
        return sp.csr_array(layout, shape=(self.size, m * n))

    def _grad(self, values: list[Any]) -> list[Any]:
        return [sp.csc_array(self._selector().T)]

    def graph_implementation(
        self, arg_objs: list[Any], shape: Shape, data: Any = None
    ) -> tuple[Any, list[Any]]:
        selector = sp.csc_array(self._selector())
        column = lin_utils.reshape(arg_objs[0], (selector.shape[1], 1))
        constant = lin_utils.create_const(selector, selector.shape, sparse=True)
        return lin_utils.reshape(lin_utils.mul_expr(constant, column, (self.size, 1)), shape), []


CANON_METHODS[entries] = separable_canon
