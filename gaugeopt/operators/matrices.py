"""Matrices that are applied and not formed.

Each offers ``@``, ``T`` and ``toarray``, so a NumPy array can stand wherever one is expected.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gaugeopt.kernels.pattern import Pattern
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.designs import NARROW, TransposedDesign
from reductions.affine.algebra import DENSE_FILL
from reductions.arrays import Array, Matrix, accumulate

_BAND = 3_000_000
"""A product with a larger last factor is formed in bands of columns of about this size."""


@dataclass(frozen=True, eq=False)
class Sparse:
    """The matrix with ``values`` on a pattern, or its transpose."""

    pattern: Pattern
    values: Array
    transposed: bool = False

    @property
    def T(self) -> Sparse:
        return Sparse(self.pattern, self.values, not self.transposed)

    def __matmul__(self, block: Array) -> Array:
        product = self.pattern.multiply_transposed if self.transposed else self.pattern.multiply
        return product(self.values, block)

    def toarray(self) -> Array:
        m, n = self.pattern.shape
        matrix = accumulate(self.pattern.cells, self.values, m * n).reshape(m, n)
        return matrix.T if self.transposed else matrix


@dataclass(frozen=True, eq=False)
class Product:
    """The product of several matrices."""

    factors: Sequence[Matrix]

    @property
    def T(self) -> Product:
        return Product([factor.T for factor in reversed(self.factors)])

    def __matmul__(self, block: Array) -> Array:
        for factor in reversed(self.factors):
            block = matmul(factor, block)
        return block

    def toarray(self) -> Array:
        last = self.factors[-1]
        if sp.issparse(last) and len(self.factors) > 1:
            return formed(Product(self.factors[:-1])) @ last
        if isinstance(last, Sparse) and len(self.factors) == 2:
            first = self.factors[0]
            first = first.T.matrix.T if isinstance(first, TransposedDesign) else first
            if isinstance(first, np.ndarray):
                return (last.T @ first.T).T
        last = formed(last)
        if len(self.factors) > 2 and last.size > _BAND:  # Each middle product is as large again.
            bands = np.array_split(last, last.size // _BAND + 1, axis=1)
            return np.hstack([Product(self.factors[:-1]) @ band for band in bands])
        return Product(self.factors[:-1]) @ last


@dataclass(frozen=True, eq=False)
class Sum:
    """``scale`` times the sum of several matrices, or of none."""

    shape: tuple[int, int]
    parts: Sequence[Matrix]
    scale: float = 1.0

    @property
    def T(self) -> Sum:
        return Sum(self.shape[::-1], [part.T for part in self.parts], self.scale)

    def __matmul__(self, block: Array) -> Array:
        if not self.parts:
            return np.zeros((self.shape[0], block.shape[1]))
        total = matmul(self.parts[0], block)  # A product is a new array.
        for part in self.parts[1:]:
            total = total.astype(float, copy=False)
            total += matmul(part, block)
        if self.scale != 1:
            total *= self.scale
        return total

    def toarray(self) -> Array:
        first, *others = list(map(formed, self.parts)) or [np.zeros(self.shape)]
        total = sum(others, first)
        return total if self.scale == 1 else self.scale * total


@dataclass(frozen=True, eq=False)
class Shifted:
    """A square ``matrix`` plus a ``diagonal``."""

    matrix: Matrix
    diagonal: Array

    @property
    def T(self) -> Shifted:
        return Shifted(self.matrix.T, self.diagonal)

    def __matmul__(self, block: Array) -> Array:
        image = matmul(self.matrix, block).astype(float, copy=False)
        step = _BAND // 8 // max(block.shape[1], 1) + 1  # A tall block then needs no full copy.
        for start in range(0, len(block), step):
            band = slice(start, start + step)
            image[band] += self.diagonal[band, None] * block[band]
        return image

    def toarray(self) -> Array:
        return np.asarray(formed(self.matrix) + np.diag(self.diagonal))


@dataclass(frozen=True, eq=False)
class Projected:
    """P ``matrix`` P + ``level`` (I - P), where P takes out the orthonormal columns of ``face``."""

    matrix: Matrix
    face: Array
    level: float = 0.0

    @property
    def T(self) -> Projected:
        return Projected(self.matrix.T, self.face, self.level)

    def __matmul__(self, block: Array) -> Array:
        across = self.face.T @ block
        image = matmul(self.matrix, block - self.face @ across)
        return np.asarray(image + self.face @ (self.level * across - self.face.T @ image))

    def toarray(self) -> Array:
        face, matrix = self.face, formed(self.matrix)
        matrix = matrix - matrix @ face @ face.T
        return np.asarray(matrix + face @ (self.level * face.T - face.T @ matrix))


def as_sparse(matrix: Matrix) -> Matrix | None:
    """Return one of these matrices in compressed form, or None if a part of it is dense."""
    if isinstance(matrix, Sparse):
        pattern = matrix.pattern
        if pattern.bands == 1:
            layout = matrix.values, pattern.cols.astype(np.int32), pattern.pointers.astype(np.int64)
            own = sp.csr_array(layout, pattern.shape, copy=True)
            own.sum_duplicates()
        else:
            own = sp.csr_array(
                (matrix.values, np.divmod(pattern.cells, pattern.shape[1])), pattern.shape
            )
        return own.T if matrix.transposed else own
    if isinstance(matrix, Shifted):
        own = as_sparse(matrix.matrix)
        return None if own is None else own + sp.diags_array(matrix.diagonal)
    if not isinstance(matrix, Sum | Product):
        return matrix if sp.issparse(matrix) else None
    parts: list[Matrix] = list(
        map(as_sparse, matrix.parts if isinstance(matrix, Sum) else matrix.factors)
    )
    if any(part is None for part in parts):
        return None
    if isinstance(matrix, Sum):
        return matrix.scale * sum(parts, sp.csr_array(matrix.shape))
    return functools.reduce(operator.matmul, parts)


def formed(matrix: Matrix) -> Array:
    """Return any of these matrices as an array, which the caller must not change."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gram_product(matrix: Matrix, block: Array) -> Array:
    """Return ``matrix.T @ matrix @ block``."""
    if isinstance(matrix, Sum) and len(matrix.parts) == 1 and matrix.scale == 1:
        return gram_product(matrix.parts[0], block)
    if isinstance(matrix, Sparse) and not matrix.transposed:
        return matrix.pattern.multiply_gram(matrix.values, block)
    return matmul(matrix.T, matmul(matrix, block))


def rows_of(matrix: Matrix, rows: Array) -> Array:
    """Return ``formed(matrix)[rows]``, without the rest where that saves a pass over a design."""
    if isinstance(matrix, Sum) and matrix.parts:
        return np.asarray(matrix.scale * sum(rows_of(part, rows) for part in matrix.parts))
    first = matrix.factors[0] if isinstance(matrix, Product) else None
    if isinstance(first, TransposedDesign) and len(rows) <= NARROW * first.T.shape[1]:
        return first.T.correlations(rows, formed(Product(matrix.factors[1:])))
    return formed(matrix)[rows]


def enclosed(matrix: Matrix) -> tuple[Array, Array] | None:
    """Return estimates of the entries and bounds on their errors, if that saves a design's pass."""
    if isinstance(matrix, Sum) and len(matrix.parts) == 1:
        found = enclosed(matrix.parts[0])
        return found and (matrix.scale * found[0], abs(matrix.scale) * found[1])
    first = matrix.factors[0] if isinstance(matrix, Product) else None
    if isinstance(first, TransposedDesign) and len(matrix.factors) == 2:
        return first.T.enclosed_correlations(formed(matrix.factors[1]))
    return None


def between(left: Matrix | None, core: Matrix, right: Matrix | None) -> Matrix:
    """Return ``left.T @ core @ right.T``, where None is an identity."""
    if left is None and right is None:
        return core
    factors = [None if left is None else left.T, core, None if right is None else right.T]
    return Product([factor for factor in factors if factor is not None])


def are_mirrored(first: Matrix | None, second: Matrix | None) -> bool:
    """Test whether one dense matrix is a view of the other's transpose."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return False
    return bool(first.__array_interface__ == second.T.__array_interface__)


def doubled_symmetric_part(matrix: Matrix) -> list[Matrix]:
    """Return summands of the matrix plus its transpose. Those of A'C A share the passes."""
    if isinstance(matrix, Product) and len(matrix.factors) == 3:
        left, core, right = matrix.factors
        if are_mirrored(left, right):
            return [Product([left, Sum((len(right),) * 2, [core, core.T]), right])]
    return [matrix, matrix.T]


def dense_if_full(matrix: Matrix) -> Matrix:
    """Return a sparse matrix as an array if that is faster to apply."""
    if sp.issparse(matrix) and matrix.nnz > DENSE_FILL * matrix.shape[0] * matrix.shape[1]:
        return matrix.toarray()
    return matrix


def for_products(matrix: Matrix) -> Matrix:
    """Return a constant matrix in the form that is fastest to apply to thin blocks."""
    if not sp.issparse(matrix := dense_if_full(matrix)):
        return matrix
    rows = sp.csr_array(matrix)
    return Sparse(Pattern(rows.shape, rows.indptr, rows.indices), np.ascontiguousarray(rows.data))
