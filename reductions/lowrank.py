"""A matrix held as thin factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from reductions import memory
from reductions.adapter.state import note, set_note
from reductions.arrays import Array, Matrix

LABELS = "labels"
"""The note in which an expression, or a variable's factors, keep the labels of their sides."""
_ORTHONORMAL = 1e-11
_FILLED, _SPARSEST = 1 << 20, 20
"""A product is formed whole up to this size, if at least one entry in so many is read."""
_CHUNK = 1 << 16
"""Numbers gathered at a time, so that the temporaries stay in cache."""
_NEGLIGIBLE = 1e-14
"""The share of the largest singular value below which another is only rounding."""


def checked_indices(rows: Any, cols: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return nonnegative index arrays of one shape, following NumPy's rules."""
    checked = []
    for name, given, size in zip(("row", "column"), (rows, cols), shape, strict=True):
        index = np.asarray(given)
        if index.size and index.dtype.kind not in "iu":
            raise TypeError(f"The {name} indices must be integers, not {index.dtype}.")
        low, high = (int(index.min()), int(index.max())) if index.size else (0, 0)
        if low < -size or high >= size:
            raise IndexError(
                f"The {name} index {high if high >= size else low} is out of range "
                f"for a matrix of shape {shape}."
            )
        index = index.astype(np.int32 if size < 2**31 else np.int64)
        checked.append(np.where(index < 0, index + size, index) if low < 0 else index)
    try:
        common = np.broadcast_shapes(*(index.shape for index in checked))
    except ValueError:
        raise ValueError(
            f"The row and column indices have different shapes, "
            f"{checked[0].shape} and {checked[1].shape}."
        ) from None
    return np.broadcast_to(checked[0], common), np.broadcast_to(checked[1], common)


def row_products(left: Array, right: Array, rows: Array, cols: Array) -> Array:
    """Return ``(left @ right.T)[rows, cols]`` for one-dimensional indices."""
    if (size := len(left) * len(right)) <= min(_FILLED, _SPARSEST * len(rows)) and size:
        return np.asarray(
            (left @ right.T).take(rows * len(right) + cols), np.result_type(left, right, float)
        )
    values = np.empty(len(rows), np.result_type(left, right, float))
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    step = _CHUNK // max(left.shape[1], 1) + 1
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        values[part] = np.einsum("ij,ij->i", left.take(rows[part], 0), right.take(cols[part], 0))
    return values


@dataclass(frozen=True, eq=False, repr=False)
class LowRank:
    """The m x n matrix ``U @ diag(s) @ V.T``, where a complex ``V`` is also conjugated.

    Attributes
    ----------
    U : ndarray of shape (m, rank)
        The left factor.
    s : ndarray of shape (rank,)
        The weight of each column.
    V : ndarray of shape (n, rank)
        The right factor. In a result these are a singular value decomposition: ``U`` and ``V``
        have orthonormal columns, and ``s`` is positive and decreasing.
    """

    U: Array
    s: Array
    V: Array

    __array_ufunc__ = None  # Makes ``array @ self`` reach __rmatmul__.

    def __post_init__(self) -> None:
        shapes = np.shape(self.U), np.shape(self.s), np.shape(self.V)
        if len(shapes[1]) != 1 or not shapes[0][1:] == shapes[1] == shapes[2][1:]:
            raise ValueError(f"U, s and V must have shapes (m, r), (r,) and (n, r), not {shapes}.")

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (m, n)."""
        return len(self.U), len(self.V)

    @property
    def rank(self) -> int:
        """The number of columns in each factor."""
        return len(self.s)

    @property
    def T(self) -> LowRank:
        """The transpose, which shares real factors."""
        flipped = LowRank(self.V.conj(), self.s, self.U.conj())
        if labels := note(self, LABELS):
            axes: dict[Any, int] = {0: 1, 1: 0}
            set_note(flipped, LABELS, {axes.get(key, key): own for key, own in labels.items()})
        return flipped

    def leading(self, rank: int) -> LowRank:
        """Return the part that the first so many columns give."""
        if rank >= self.rank:
            return self
        return LowRank(
            U := self.U[:, :rank], self.s[:rank], U if self.V is self.U else self.V[:, :rank]
        )

    def entries(self, rows: Any, cols: Any) -> Array:
        """Return ``self.to_dense()[rows, cols]``, at a cost of O(rank) for each entry."""
        rows, cols = checked_indices(rows, cols, self.shape)
        return row_products(self.U * self.s, self.V.conj(), rows.ravel(), cols.ravel()).reshape(
            rows.shape
        )

    def to_dense(self) -> Array:
        """Return the m x n array, which takes 8mn bytes, or 16mn if it is complex."""
        m, n = self.shape
        size = np.result_type(self.U, self.V, float).itemsize * float(m) * n
        memory.require(size, f"A dense {m} x {n} matrix", "Use entries() or @ instead.")
        return (self.U * self.s) @ self.V.conj().T

    def __matmul__(self, other: Matrix) -> Array:
        if isinstance(other, LowRank):
            return (self @ (other.U * other.s)) @ other.V.conj().T
        return (self.U * self.s) @ (self.V.conj().T @ other)

    def __rmatmul__(self, other: Matrix) -> Array:
        return (other @ self.U * self.s) @ self.V.conj().T

    def __repr__(self) -> str:
        return f"LowRank(shape={self.shape}, rank={self.rank})"


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V'. The quick method can fail on clustered values, and the slow one not."""
    try:
        U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
        U, s, Vt = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vt


def from_root(F: Array) -> LowRank:
    """Return the decomposition of F F'. Turning F, unlike a left factor, keeps its short rows."""
    F = F @ thin_svd(F)[2].T
    sizes = np.linalg.norm(F, axis=0)
    kept = sizes > _NEGLIGIBLE * sizes.max(initial=0.0)
    return LowRank(U := F[:, kept] / sizes[kept], sizes[kept] ** 2, U)


def orthogonalised(matrix: LowRank) -> LowRank:
    """Return the same matrix with orthonormal factors, which it may have already."""
    grams = (F.conj().T @ F - np.eye(matrix.rank) for F in (matrix.U, matrix.V))
    if all(np.abs(gram).max(initial=0.0) < _ORTHONORMAL for gram in grams):
        return matrix
    (left, a), (right, b) = np.linalg.qr(matrix.U), np.linalg.qr(matrix.V)
    core = factorise(a * matrix.s @ b.conj().T, 0.0)
    U = left @ core.U
    return LowRank(U, core.s, U if matrix.V is matrix.U else right @ core.V)


def factorise(matrix: Array, cutoff: float) -> LowRank:
    """Return the singular triples of ``matrix`` above ``cutoff`` times the largest."""
    U, s, Vt = thin_svd(matrix)
    keep = s > cutoff * s.max(initial=0.0)
    return LowRank(U[:, keep], s[keep], Vt[keep].conj().T)


def complex_factors(lift: LowRank) -> LowRank:
    """Return the decomposition of the complex matrix whose factors these are, stacked."""
    (top, bottom), is_gram = np.split(lift.U, 2), lift.U is lift.V and (lift.s >= 0).all()
    left, mix = np.linalg.qr(top + 1j * bottom)
    if is_gram:
        core = factorise(mix * np.sqrt(lift.s), _NEGLIGIBLE**0.5)
        return LowRank(U := left @ core.U, core.s**2, U)
    top, bottom = np.split(lift.V, 2)
    right, other = np.linalg.qr(top + 1j * bottom)
    core = factorise(mix * lift.s @ other.conj().T, _NEGLIGIBLE)
    return LowRank(left @ core.U, core.s, right @ core.V)
