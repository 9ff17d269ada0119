"""The square root of a quadratic form's matrix, with every direction kept whatever its units."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

from reductions import memory
from reductions.arrays import Array, Matrix
from reductions.rounding import EPSILON

_INDEFINITE = 1e-9
"""What a root may leave over, at a unit diagonal. More than this is a direction of descent."""
_SHIFT = 8 * EPSILON
"""Added to a unit diagonal, this keeps the pivots of a singular sparse matrix above zero."""
_MAX_DENSE_ORDER = 200
"""Up to this order a dense factorisation is as quick as a sparse one, and it reveals the rank."""


def diagonal_of(matrix: Matrix) -> Array | None:
    """Return the diagonal of a matrix that has nothing else."""
    diagonal = matrix.diagonal()
    count = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    return diagonal if count == np.count_nonzero(diagonal) else None


def square_root(matrix: Matrix) -> Matrix | None:
    """Return R with R'R equal to the matrix's symmetric part, or None if that is not semidefinite.

    Rows and columns are first scaled to a unit diagonal, so a pivot counts as zero only where it
    is rounding in its own entries. A large sparse matrix has a sparse root.
    """
    matrix = (matrix + matrix.T) / 2
    diagonal = matrix.diagonal()
    used = np.flatnonzero(diagonal > 0)
    if abs(matrix[np.flatnonzero(diagonal <= 0)]).sum():
        return None
    if not len(used):
        return np.zeros((0, len(diagonal)))
    sizes = np.sqrt(diagonal[used])
    shrink, restore = (
        sp.csr_array((scale, (np.arange(len(used)), used)), shape=(len(used), len(diagonal)))
        for scale in (1 / sizes, sizes)
    )
    unit = shrink @ matrix @ shrink.T
    root = _sparse_root(unit) if sp.issparse(unit) else _dense_root(unit)
    return None if root is None else root @ restore


def _dense_root(unit: Array) -> Array | None:
    """Run Cholesky's method with complete pivoting, until what is left is rounding."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(unit, tol=len(unit) * EPSILON)
    root = np.empty((rank, len(unit)))
    root[:, pivots - 1] = np.triu(factor[:rank])
    rest = pivots[rank:] - 1
    left_over = unit[np.ix_(rest, rest)] - root[:, rest].T @ root[:, rest]
    return root if np.abs(left_over).max(initial=0.0) <= _INDEFINITE else None


def _sparse_root(unit: Matrix) -> Matrix | None:
    if unit.shape[0] > _MAX_DENSE_ORDER and (root := _eliminated(unit)) is not None:
        return root
    labels = connected_components(unit, directed=False)[1]
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    memory.require(24.0 * float(counts.max()) ** 2, "Factorising the matrix of a quadratic form")
    unit = sp.csr_array(unit)
    parts = np.split(order, np.cumsum(counts)[:-1])
    roots = [_dense_root(unit[part][:, part].toarray()) for part in parts]
    if any(root is None for root in roots):
        return None
    return sp.csc_array(sp.block_diag(roots))[:, np.argsort(order)].tocsr()


def _eliminated(unit: Matrix) -> Matrix | None:
    """Run Cholesky's method in an order of little fill. Return None if it breaks down."""
    order = unit.shape[0]
    shifted = sp.csc_array(unit + _SHIFT * sp.eye_array(order))
    try:
        found = scipy.sparse.linalg.splu(
            shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    pivots = found.U.diagonal()
    if not np.array_equal(found.perm_r, found.perm_c):
        return None
    # A pivot that rounding has left below zero drops its row, which the probe then judges.
    kept = np.flatnonzero(pivots > 0)
    root = sp.diags_array(pivots[kept] ** -0.5) @ sp.csr_array(found.U)[kept][:, found.perm_c]
    probe = np.random.default_rng(0).normal(size=order)
    error = np.abs(root.T @ (root @ probe) - unit @ probe).max()
    return sp.csr_array(root) if error <= _INDEFINITE else None
