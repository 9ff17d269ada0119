"""Turning the pieces of an affine expression into operators."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gaugeopt.kernels.linear import taken
from gaugeopt.kernels.pattern import Pattern, sorting_order
from gaugeopt.operators.composite import Composed, Permuted, Picked
from gaugeopt.operators.designs import Design
from gaugeopt.operators.maps import SAMPLED_FACTOR, Entries, Mixed, Operator, Sandwich, Total, Whole
from gaugeopt.operators.matrices import between, dense_if_full, for_products
from gaugeopt.operators.shared import Products
from reductions.affine.evaluation import source_coefficients
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Chain, Filled, Gather, Linear, Mix, Source
from reductions.affine.stacking import as_block, in_row_order
from reductions.arrays import Array, Matrix, collapsed, distinct, is_range, stored

_WHOLE_FACTOR = 3
"""Forming a whole product by BLAS beats sampling it, once one entry in this many is read."""
_MAX_GROWTH = 4
"""Entries of a product are listed only if that takes at most this many times its sides' room."""
_LARGE_DESIGN = 100_000
"""A smaller design is applied whole in less time than it takes to pick its columns."""


def row_order(expression: Affine) -> Array | None:
    """Return the order of rows that the entry kernels want, or None if any order will do."""
    for piece in expression.linear:
        if isinstance(piece, Gather) and (read := in_row_order(piece, expression.size)):
            return None if _rearranging(read) else sorting_order(*_upright(read))
    return None


def _upright(read: Gather) -> tuple[tuple[int, int], Array, Array]:
    """Return the shape and the indices, transposed if the source is wide."""
    m, n = read.source.shape
    return ((n, m), read.cols, read.rows) if m < n else ((m, n), read.rows, read.cols)


def reordered(expression: Affine, order: Array) -> Affine:
    """Return ``expression[order]`` for a permutation, without a search."""
    pieces: list[Linear] = []
    for piece in expression.linear:
        if isinstance(piece, Gather) and (read := in_row_order(piece, len(order))):
            i, j = (taken(own, order) for own in (read.rows, read.cols))
            weights = taken(read.weights, order) if any(read.weights.strides) else read.weights
            pieces.append(Gather(read.source, read.out, i, j, weights))
        else:
            pieces += Affine(expression.shape, (piece,)).select(order.shape, order).linear
    constant, scale = expression.offset, 1.0
    if len(constant.pieces) == 1 and isinstance(only := constant.pieces[0], Filled):
        constant, scale = Affine(constant.shape, (Filled(only.stored),)), only.scale
    values = taken(constant.to_array(), order).astype(float, copy=False)
    values *= scale  # In place, where `to_array` would copy the data once more.
    return Affine(order.shape, tuple(pieces)) + Affine.of_constant(values)


def build_operator(expression: Affine, factored: bool) -> Operator | None:
    """Return the map of an expression in one variable, which is held as factors or densely."""
    parts = [_operator(piece, expression.size, factored) for piece in expression.linear]
    parts = parts if factored else list(map(_with_design, parts))
    if len(parts) < 2:
        return next(iter(parts), None)
    return (factored and Products.of(parts)) or Total(parts)


def _operator(piece: Linear, size: int, factored: bool) -> Operator:
    piece = as_block(piece, size) or piece
    if isinstance(piece, Block):
        return _with_sides(piece.source, Whole(piece.source.shape, piece.scale, piece.transposed))
    if isinstance(piece, Chain):
        inner = _operator(piece.inner, piece.outer.source.bare.size, factored)
        return Composed(_operator(piece.outer, size, factored=False), inner)
    if isinstance(piece, Mix):
        return _with_sides(piece.source, _dense_functionals(piece, size))
    if not factored and _is_cheaper_expanded(piece):
        piece = piece.expanded()
    return _with_sides(piece.source, _sparse_functionals(piece, size, factored))


def _is_cheaper_expanded(piece: Gather) -> bool:
    """Test for a few entries of a product, whose coefficients take no more room than its sides."""
    source = piece.source
    if source.is_bare or source.size <= _WHOLE_FACTOR * len(piece.out):
        return False
    sides = sum(stored(side).size for side in (source.left, source.right) if side is not None)
    return piece.expanded_size <= max(_MAX_GROWTH * (sides + len(piece.out)), _LARGE_DESIGN)


def _rearranging(read: Gather) -> Permuted | None:
    """Return the map of items in row order, if they unfold one multiple of the whole source."""
    if len(read.out) != read.source.size or np.ndim(scale := collapsed(read.weights)):
        return None
    return Permuted.reading(Whole(read.source.shape, scale), read.cells)


def _sparse_functionals(piece: Gather, size: int, factored: bool) -> Operator:
    source, read = piece.source, in_row_order(piece, size)
    if read and (rearranged := _rearranging(read)):
        return rearranged
    if read and factored and (pattern := Pattern.if_sorted(*_upright(read))):
        return Entries(pattern, collapsed(read.weights), pattern.shape != source.shape)
    # A dense variable has wide factors, which BLAS multiplies much faster than they are sampled.
    factor = _WHOLE_FACTOR if factored or source.is_bare else SAMPLED_FACTOR
    inner, columns, count = _reader(source, (read or piece).cells, factor)
    if read:
        return Picked(inner, columns, collapsed(read.weights))
    matrix = sp.csr_array((piece.weights, (piece.out, columns)), shape=(size, count))
    return Mixed(dense_if_full(matrix), inner)


def _reader(
    source: Source, cells: Array, factor: int = _WHOLE_FACTOR
) -> tuple[Operator, Array, int]:
    """Return a map that reads these cells, the row in which it gives each, and its row count."""
    unique, slot = distinct(cells)
    if source.size <= factor * len(unique):
        return Whole(source.shape), cells, source.size
    pattern = Pattern.of_sorted(source.shape, *np.divmod(unique, source.shape[1]))
    return Entries(pattern), slot, len(unique)


def _dense_functionals(piece: Mix, size: int) -> Operator:
    source, (m, n) = piece.source, piece.source.shape
    rows, cols = piece.rows.astype(np.int64), piece.cols.astype(np.int64)
    inner: Operator = Whole(source.shape, transposed=not is_range(rows * n + cols, m * n))
    if not is_range(rows * n + cols, m * n) and not is_range(cols * m + rows, m * n):
        inner, columns, count = _reader(source, rows * n + cols)
        layout = (np.ones(len(rows)), columns, np.arange(len(rows) + 1))
        inner = Mixed(sp.csr_array(layout, shape=(len(rows), count)), inner)
    mixed = Mixed(piece.matrix, inner)
    if is_range(piece.out, size):
        return mixed
    layout = (np.ones(len(piece.out)), piece.out, np.arange(len(piece.out) + 1))
    return Mixed(sp.csc_array(layout, shape=(size, len(piece.out))), mixed)


def _with_design(operator: Operator) -> Operator:
    left = operator.left if isinstance(operator, Sandwich) else None
    if (
        isinstance(operator, Sandwich)
        and isinstance(left, np.ndarray)
        and left.size >= _LARGE_DESIGN
    ):
        return replace(operator, left=Design(left))
    return operator


def _with_sides(source: Source, inner: Operator) -> Operator:
    return inner if source.is_bare else Sandwich(source.left, inner, source.right)


def build_cost(linear: Affine, symmetric: bool) -> tuple[list[Matrix], float]:
    """Return matrices that add up to the gradient of a one-entry expression in one variable.

    Also returns an upper bound on the Frobenius norm of their sum.
    """
    parts, norm = [], 0.0
    for piece in linear.linear:
        source, core = piece.source, source_coefficients(piece, np.ones(1))
        if source.is_bare:
            core = (core + core.T) / 2 if symmetric else core
            parts.append(for_products(core))
        else:
            part = between(source.left, for_products(core / (1 + symmetric)), source.right)
            parts += [part, part.T] if symmetric else [part]
        factors = [f for f in (source.left, core, source.right) if f is not None]
        norm += float(np.prod([np.linalg.norm(f.data if sp.issparse(f) else f) for f in factors]))
    return parts, norm
