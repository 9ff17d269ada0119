"""The Schur complement of rows of which a few are full, as a design's are beside many bounds."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gaugeopt.kernels.products import matmul
from reductions.arrays import Array

_FULL = 0.1
"""A row with this share of its entries costs a sparse product more than a dense one."""
_MANY = 100_000
"""With fewer entries in the full rows, it does not pay to keep them apart."""


@dataclass(frozen=True, eq=False)
class FullRows:
    """The rows at ``index``, as the ``dense`` transpose of the ``columns`` that they read."""

    index: Array
    columns: Array
    dense: Array
    others: sp.csr_array

    @staticmethod
    def of(rows: sp.csr_array) -> "FullRows | None":
        """Return None unless the full rows are large, and at most half of all."""
        is_full = np.diff(rows.indptr) > _FULL * rows.shape[1]
        if 2 * is_full.sum() > len(is_full) or (full := rows[is_full]).nnz < _MANY:
            return None
        columns, others = np.unique(full.indices), sp.diags_array(1.0 * ~is_full) @ rows
        dense = np.ascontiguousarray(full[:, columns].toarray().T)
        return FullRows(np.flatnonzero(is_full), columns, dense, sp.csr_array(others))

    def add_half(self, diagonal: sp.dia_array, factor: sp.csr_array, out: Array) -> None:
        """Add the full rows' part of R W R', for W = diagonal + factor factor'.

        What the other rows give among themselves is left out.
        """
        images = factor[self.columns].T @ self.dense
        weighted = factor @ images
        weighted[self.columns] += diagonal.diagonal()[self.columns, None] * self.dense
        products = 2 * (self.others @ weighted)
        products[self.index] = matmul(self.dense.T, weighted[self.columns])
        out[self.index] += products.T
