"""The value of an expression: an array, thin factors, or a rule that gives entries on demand."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from reductions.arrays import MAX_DENSE_ENTRIES, Array, Matrix, Shape, dense

SMALL = 1 << 20
"""Arrays up to this size are formed where that is simplest, in a few milliseconds each."""
BAND = 1 << 14
"""Entrywise work is done on this many numbers at a time, so that they stay in cache."""
_MAX_STEPS = 64
"""A deferred value of more steps is formed: a deep tree would recurse, and redo shared parts."""

Rows: TypeAlias = Array | slice
Index: TypeAlias = tuple[Array, ...]


class OutOfReach(Exception):
    """The value would cost as much as a solve, or more memory than the data."""


@dataclass(frozen=True, eq=False)
class Factored:
    """The matrix ``left @ right.T + sparse``."""

    left: Array
    right: Array
    sparse: Matrix | None = None

    @staticmethod
    def of_sparse(matrix: Matrix) -> Factored:
        (m, n), rows = matrix.shape, sp.csr_array(matrix)
        if not rows.has_canonical_format:  # A cell that is stored twice would be read twice.
            rows = rows.copy()
            rows.sum_duplicates()
        return Factored(np.zeros((m, 0)), np.zeros((n, 0)), rows)

    @property
    def shape(self) -> Shape:
        return len(self.left), len(self.right)

    @property
    def size(self) -> int:
        return len(self.left) * len(self.right)

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    @property
    def T(self) -> Factored:
        return Factored(
            self.right, self.left, None if self.sparse is None else self.sparse.T.tocsr()
        )

    def scaled(self, factor: complex) -> Factored:
        sparse = None if self.sparse is None else factor * self.sparse
        return Factored(factor * self.left, self.right, sparse)

    def times(self, block: Matrix) -> Array:
        """Return the product with a vector or a thin array."""
        if not self.rank and self.sparse is not None:
            return dense(self.sparse @ block)
        product = self.left @ (self.right.T @ block)
        return np.asarray(product if self.sparse is None else product + self.sparse @ block)

    @functools.cached_property
    def array(self) -> Array:
        return self.band(slice(None))

    def band(self, rows: Rows) -> Array:
        product = self.left[rows] @ self.right.T
        return product if self.sparse is None else product + self.sparse[rows].toarray()

    def at(self, index: Index) -> Array:
        rows, cols = (np.ravel(part) for part in index)
        left, right = np.ascontiguousarray(self.left), np.ascontiguousarray(self.right)
        found = np.zeros(len(rows), np.result_type(left, right))
        step = 2 * BAND // (self.rank + 1) + 1
        for start in range(0, len(rows) if self.rank else 0, step):
            part = slice(start, start + step)
            found[part] = np.einsum("ij,ij->i", left.take(rows[part], 0), right.take(cols[part], 0))
        if self.sparse is not None and len(rows):
            found = found + np.ravel(self.sparse[rows, cols])
        return found.reshape(np.shape(index[0]))


@dataclass(frozen=True, eq=False)
class Deferred:
    """An array that is computed where it is read: ``at`` some entries, or on a ``band`` of rows.

    Outside the pattern of the sparse matrix ``support``, if there is one, every entry is
    ``background``. ``total``, if given, returns the sum of the entries without reading each.
    ``unshaped``, if given, has the same entries in the shape that shows their structure.
    """

    shape: Shape
    at: Callable[[Index], Array]
    band: Callable[[Rows], Array]
    steps: int = 1
    support: Matrix | None = None
    background: float = 0.0
    total: Callable[[], float] | None = None
    unshaped: Value | None = None

    @property
    def size(self) -> int:
        return math.prod(map(int, self.shape))

    @functools.cached_property
    def array(self) -> Array:
        if self.size <= BAND:
            return self.band(slice(None))
        return np.concatenate([self.band(rows) for rows in bands(self.shape)])


Value: TypeAlias = Array | Factored | Deferred


def bands(shape: Shape) -> list[slice]:
    """Cut the first axis into runs that fit in cache."""
    step = BAND // math.prod(shape[1:]) + 1
    return [slice(start, start + step) for start in range(0, shape[0], step)]


def _band(value: Value, rows: Rows) -> Array:
    return value[rows] if isinstance(value, np.ndarray) else value.band(rows)


def masked_product(a: Array, b: Array) -> Array:
    """Return the entrywise product, which is zero under a zero whatever the other factor holds."""
    product = np.asarray(a * b)
    return np.where((a == 0) | (b == 0), 0, product) if np.isnan(product.sum()) else product


def pick(value: Value, index: Index) -> Array:
    """Return the entries at index arrays of one shape."""
    return np.asarray(value[index]) if isinstance(value, np.ndarray) else value.at(index)


def formed(value: Value) -> Array:
    """Return all entries, unless they are too many to hold."""
    if value.size > MAX_DENSE_ENTRIES:
        raise OutOfReach
    return value if isinstance(value, np.ndarray) else value.array


def compact(array: Array) -> Array:
    """Return a broadcast array without its repeats."""
    if all(array.strides):
        return array
    return array[tuple(slice(None) if step else slice(1) for step in array.strides)]


def uniform(value: Value) -> Any:
    """Return the number of an array that stores only one, or else None."""
    is_uniform = isinstance(value, np.ndarray) and compact(value).size == 1
    return value.flat[0] if is_uniform else None  # type: ignore[union-attr]


def stretched(value: Value, shape: Shape) -> Value:
    """Broadcast a value, without a copy."""
    return value if value.shape == shape else np.broadcast_to(formed(value), shape)


def as_factored(value: Value) -> Factored | None:
    """Return a matrix as factors and a sparse part, if that needs no decomposition."""
    if isinstance(value, Factored) or len(value.shape) != 2:
        return value if isinstance(value, Factored) else None
    m, n = value.shape
    if isinstance(value, Deferred):
        if value.support is None or value.background:
            return None
        index = value.support.tocoo().coords
        return Factored.of_sparse(sp.coo_array((value.at(index), index), shape=(m, n)))
    if uniform(value) == 0:
        return Factored(np.zeros((m, 0)), np.zeros((n, 0)))
    if compact(value).shape[1] == 1:
        return Factored(value[:, :1], np.ones((n, 1)))
    return Factored(np.ones((m, 1)), value[:1].T) if len(compact(value)) == 1 else None


def sparsity(value: Value) -> tuple[Matrix | None, Any]:
    """Return a CSR pattern and the one number outside it. Either is None where there is none."""
    if isinstance(value, np.ndarray):
        return None, uniform(value)
    if isinstance(value, Deferred):
        return value.support, None if value.support is None else value.background
    if value.rank:
        return None, None
    return None if value.sparse is None else value.sparse.tocsr(), 0.0


def _marks(pattern: Matrix) -> Matrix:
    marks = np.ones(len(pattern.indices), bool)
    return sp.csr_array((marks, pattern.indices, pattern.indptr), pattern.shape)


def union(patterns: Sequence[Matrix]) -> Matrix:
    """Return a pattern with every entry that any of these stores, even as a zero."""
    first, *others = patterns
    for other in others:
        if not all(
            np.array_equal(getattr(first, part), getattr(other, part))
            for part in ("indptr", "indices")
        ):
            first = _marks(first) + _marks(other)
    return first


def entrywise(function: Callable[..., Array], values: Sequence[Value], shape: Shape) -> Value:
    """Apply a function of arrays entry by entry, at once or on demand."""
    if math.prod(map(int, shape)) <= BAND:
        return stretched(np.asarray(function(*(compact(formed(v)) for v in values))), shape)
    values = [stretched(value, shape) for value in values]
    patterns, levels = zip(*map(sparsity, values), strict=True)
    support, background = None, 0.0
    if all(level is not None for level in levels):
        background = np.ravel(function(*map(np.atleast_1d, levels)))[0]
        if all(pattern is None for pattern in patterns):
            return np.broadcast_to(background, shape)
        support = union([pattern for pattern in patterns if pattern is not None])
    found = Deferred(
        shape,
        lambda index: function(*(pick(value, index) for value in values)),
        lambda rows: function(*(_band(value, rows) for value in values)),
        1 + sum(value.steps for value in values if isinstance(value, Deferred)),
        support,
        background,
    )
    if found.steps <= _MAX_STEPS:
        return found
    return as_factored(found) or formed(found)
