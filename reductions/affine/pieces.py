"""The summands of an affine expression.

Positions are flat and row-major throughout. `Block` and `Filled` cover the whole expression
without listing it. The other pieces list items, and item k adds to position ``out[k]``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.arrays import (
    Array,
    Matrix,
    Shape,
    Values,
    collapsed,
    dense,
    distinct,
    join,
    spans,
    take,
)
from reductions.convolution import Convolution

Which: TypeAlias = Array | slice
EVERY = slice(None)


def matrix_shape(shape: Shape) -> tuple[int, int]:
    """Return the matrix as which a variable is seen: itself, or else one column."""
    lengths = list(map(int, shape))
    return (lengths[0], lengths[1]) if len(shape) == 2 else (math.prod(lengths), 1)


def weighted(values: Array, weights: Values) -> Array:
    """Multiply, without a copy for a weight of one or for values that are one repeated number."""
    if np.ndim(weights):
        return values * weights
    if weights == 1:
        return values
    if values.size and not any(values.strides):
        return np.broadcast_to(values.flat[0] * weights, values.shape)
    return values * weights


def row_counts(matrix: Matrix) -> Array:
    """Return the number of nonzeros in each row."""
    if isinstance(matrix, Convolution):
        return matrix.row_counts
    if sp.issparse(matrix):
        return np.diff(sp.csr_array(matrix).indptr)
    return np.asarray(np.count_nonzero(matrix, axis=1))


def _same_matrix(a: Matrix | None, b: Matrix | None) -> bool:
    if a is b:
        return True
    if a is None or b is None or a.shape != b.shape or sp.issparse(a) != sp.issparse(b):
        return False
    return (a != b).nnz == 0 if sp.issparse(a) else np.array_equal(a, b)


@dataclass(frozen=True, eq=False)
class Source:
    """The matrix ``left @ X @ right``, where X is the leaf and None is an identity."""

    leaf: int
    leaf_shape: tuple[int, int]
    left: Matrix | None = None
    right: Matrix | None = None

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.leaf_shape
        return (
            m if self.left is None else self.left.shape[0],
            n if self.right is None else self.right.shape[1],
        )

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_bare(self) -> bool:
        return self.left is None and self.right is None

    @property
    def bare(self) -> Source:
        return Source(self.leaf, self.leaf_shape)

    def equals(self, other: Source) -> bool:
        return (
            self.leaf == other.leaf
            and _same_matrix(self.left, other.left)
            and _same_matrix(self.right, other.right)
        )


@dataclass(frozen=True, eq=False)
class Block:
    """All of ``scale * source``, or of its transpose, row by row."""

    source: Source
    scale: float = 1.0
    transposed: bool = False

    @property
    def grid(self) -> tuple[int, int]:
        p, q = self.source.shape
        return (q, p) if self.transposed else (p, q)

    def flipped(self) -> Block:
        return replace(self, transposed=not self.transposed)

    def on_grid(self, grid: Shape) -> Block | None:
        """Return the same flat values as a matrix of shape ``grid``, if that needs no listing."""
        if self.grid == grid:
            return self
        return self.flipped() if 1 in grid and self.grid == grid[::-1] else None

    def left_multiplied(self, matrix: Matrix) -> Block:
        source = self.source
        if self.transposed:
            right = matrix.T if source.right is None else source.right @ matrix.T
            return replace(self, source=replace(source, right=right))
        left = matrix if source.left is None else matrix @ source.left
        return replace(self, source=replace(source, left=left))

    def at(self, rows: Array, cols: Array, out: Array, weights: Values) -> Gather:
        if self.transposed:
            rows, cols = cols, rows
        scales = np.broadcast_to(self.scale, out.shape)
        return Gather(self.source, out, rows, cols, weighted(scales, weights))

    def listed(self) -> Gather:
        memory.require_entries(self.source.size)
        out = np.arange(self.source.size)
        rows, cols = np.divmod(out, self.grid[1])
        return self.at(rows, cols, out, 1.0)


@dataclass(frozen=True, eq=False)
class Gather:
    """Item k is ``weights[k] * source[rows[k], cols[k]]``."""

    source: Source
    out: Array
    rows: Array
    cols: Array
    weights: Array

    @property
    def cells(self) -> Array:
        """The flat position that each item reads in the source."""
        return self.rows.astype(np.int64) * self.source.shape[1] + self.cols

    def take(self, which: Which, out: Array, weights: Values = 1.0) -> Gather:
        is_uniform = self.weights.size and not any(self.weights.strides)
        own = np.broadcast_to(self.weights[0], out.shape) if is_uniform else self.weights[which]
        scaled = weighted(own, weights)
        return Gather(self.source, out, self.rows[which], self.cols[which], scaled)

    def listed(self) -> Gather:
        return self

    @property
    def expanded_size(self) -> float:
        """The number of items in `expanded`."""
        counts: Values = 1.0
        right = None if self.source.right is None else self.source.right.T
        for index, side in ((self.rows, self.source.left), (self.cols, right)):
            each = 1.0 if side is None else collapsed(row_counts(side))
            counts = counts * take(each, index)
        return float(np.sum(counts) if np.ndim(counts) else counts * len(self.out))

    def expanded(self) -> Gather:
        """Multiply the source's sides out, so that the items read the leaf itself."""
        out, index, weights = self.out, [self.rows, self.cols], self.weights
        right = None if self.source.right is None else self.source.right.T
        for axis, side in enumerate((self.source.left, right)):
            if side is None:
                continue
            if isinstance(side, Convolution):
                used, index[axis] = distinct(index[axis])
                side = side.tocsr(used)
            side = sp.csr_array(side)
            if (np.diff(side.indptr) == 1).all():  # It only picks or repeats.
                weights = weighted(weights, take(collapsed(side.data), index[axis]))
                index[axis] = side.indices[index[axis]]
                continue
            counts = np.diff(side.indptr)[index[axis]]
            memory.require_entries(counts.sum())
            item, slot = spans(side.indptr[index[axis]], counts)
            index = [index[0][item], index[1][item]]
            index[axis] = side.indices[slot]
            out, weights = out[item], weights[item] * side.data[slot]
        return Gather(self.source.bare, out, index[0], index[1], weights)


@dataclass(frozen=True, eq=False)
class Mix:
    """Item k is ``matrix[k] @ source[rows, cols]``, for a dense matrix."""

    source: Source
    out: Array
    rows: Array
    cols: Array
    matrix: Array

    def take(self, which: Which, out: Array, weights: Values = 1.0) -> Mix:
        column = weights[:, None] if np.ndim(weights) else weights
        return replace(self, out=out, matrix=weighted(self.matrix[which], column))

    def listed(self) -> Gather:
        memory.require_entries(self.matrix.size)
        item, cell = np.nonzero(self.matrix)
        rows, cols = self.rows[cell], self.cols[cell]
        return Gather(self.source, self.out[item], rows, cols, self.matrix[item, cell])


@dataclass(frozen=True, eq=False)
class Chain:
    """The items of ``outer``, whose leaf is the matrix that the items of ``inner`` fill.

    This keeps a dense product apart from a mask or a reshape beneath it.
    """

    outer: Gather
    inner: Listing

    @property
    def source(self) -> Source:
        return self.inner.source

    @property
    def out(self) -> Array:
        return self.outer.out

    def take(self, which: Which, out: Array, weights: Values = 1.0) -> Chain:
        return Chain(self.outer.take(which, out, weights), self.inner)

    def listed(self) -> Gather:
        outer, inner = self.outer.expanded(), self.inner.listed()
        memory.require_entries(count_pairs(inner.out, outer.cells))
        item, slot = join(inner.out, outer.cells)
        return inner.take(item, outer.out[slot], outer.weights[slot])


def count_pairs(left: Array, right: Array) -> float:
    """Return the number of pairs that `join` would list."""
    ordered = np.sort(right)
    return float((ordered.searchsorted(left, "right") - ordered.searchsorted(left)).sum())


def with_source(piece: Linear, source: Source) -> Linear:
    """Return the piece that reads another source of the same shape in the same way."""
    if isinstance(piece, Chain):
        inner = with_source(piece.inner, source)
        assert not isinstance(inner, Block)
        return Chain(piece.outer, inner)
    return replace(piece, source=source)


@dataclass(frozen=True, eq=False)
class Filled:
    """A constant that broadcasts to the expression's shape, and has as many axes.

    Its values are ``scale * stored``, so that subtracting data does not copy them.
    """

    stored: Array
    scale: float = 1.0

    @property
    def values(self) -> Array:
        return weighted(self.stored, self.scale)


@dataclass(frozen=True, eq=False)
class Scattered:
    """A sparse constant."""

    out: Array
    values: Array

    def take(self, which: Which, out: Array, weights: Values = 1.0) -> Scattered:
        values = self.values[which]
        if np.ndim(weights):
            # Zero times NaN is zero here: either factor may be the mask.
            return Scattered(out, values * np.where(values == 0, 0.0, weights))
        return Scattered(out, weighted(values, weights))


def constant_piece(value: Matrix) -> Filled | Scattered:
    """Wrap a NumPy or SciPy constant, which is neither copied nor changed if it holds floats."""
    if not sp.issparse(value):
        return Filled(np.asarray(dense(value), dtype=float))
    listing = (value.tocsr() if value.ndim == 2 else value).tocoo()
    return Scattered(np.ravel_multi_index(listing.coords, value.shape), listing.data.astype(float))


Listing: TypeAlias = Gather | Mix | Chain
Linear: TypeAlias = Block | Listing
Piece: TypeAlias = Linear | Filled | Scattered


def listed_size(piece: Linear) -> float:
    """Count its coefficients, with any matrices beside the leaf multiplied out.

    A dense mix or a chain counts as infinite, since listing one only to count it can be costly.
    """
    if isinstance(piece, Block) and piece.source.is_bare:
        return piece.source.size
    return piece.listed().expanded_size if isinstance(piece, Block | Gather) else np.inf
