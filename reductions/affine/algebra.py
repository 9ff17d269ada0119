"""Products, sums, slices and substitution on affine expressions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions.affine.expression import Affine
from reductions.affine.pieces import (
    Block,
    Chain,
    Filled,
    Gather,
    Linear,
    Mix,
    Piece,
    Scattered,
    Source,
    constant_piece,
)
from reductions.affine.products import BETWEEN, line_product, product
from reductions.affine.stacking import stacked
from reductions.arrays import (
    MAX_DENSE_ENTRIES,
    Array,
    Matrix,
    Shape,
    Values,
    collapsed,
    counting,
    distinct,
    is_range,
)
from reductions.convolution import Convolution

_FEW_LEAVES = 8
"""Up to this many variables, each can afford a pass over a whole sparse matrix."""
DENSE_FILL = 0.25
"""The share of nonzeros above which BLAS beats a sparse product."""


def _alone(expression: Affine, piece: Piece) -> Affine:
    return Affine(expression.shape, (piece,))


def filled(values: Values, shape: Shape) -> Affine:
    """Return the constant of this shape that holds ``values``, or one number throughout."""
    return broadcast(Affine.of_constant(np.asarray(values)), shape)


def multiplied(constant: Affine, expression: Affine) -> Affine:
    """Return the entrywise product. Entries under a zero are dropped, whatever they hold."""
    factor = constant.uniform()
    if factor is not None:
        return expression.scaled(factor)
    positions, weights = constant.nonzeros()
    if len(positions) == expression.size and not np.ndim(collapsed(weights)):
        return expression.scaled(weights[0])
    return expression.select(expression.shape, positions, positions, collapsed(weights))


def left_multiplied(matrix: Matrix, expression: Affine) -> Affine:
    """Return ``matrix @ expression`` for a two-dimensional expression."""
    shape = (matrix.shape[0], expression.shape[1])
    if isinstance(matrix, Convolution):
        return _convolved(matrix, consolidated(expression))
    if len(expression.leaves) > _FEW_LEAVES and (sp.issparse(matrix) or shape == (1, 1)):
        # Each piece visits only its own columns, so the work does not grow with their number.
        by_column = sp.csc_array(matrix)
        parts = (p for p in expression.linear if not isinstance(p, Block))
        own = Affine(shape, tuple(product(by_column, p, shape[1]) for p in parts))
        blocks = tuple(p for p in expression.linear if isinstance(p, Block))
        return own + _piece_by_piece(matrix, Affine(expression.shape, blocks) + expression.offset)
    return _piece_by_piece(matrix, expression)


def _convolved(matrix: Convolution, expression: Affine) -> Affine:
    """Keep the matrix apart, as the outer link of chains. No other piece has such a side."""
    shape, pieces = (matrix.shape[0], expression.shape[1]), expression.linear
    outer = Block(Source(BETWEEN, (matrix.shape[1], shape[1]), left=matrix)).listed()
    chains = (Chain(outer, p.listed() if isinstance(p, Block) else p) for p in pieces)
    if expression.offset.uniform() == 0:
        return Affine(shape, tuple(chains))
    return Affine(shape, (*chains, Filled(matrix @ expression.to_array())))


def _piece_by_piece(matrix: Matrix, expression: Affine) -> Affine:
    shape = (matrix.shape[0], expression.shape[1])
    products = (_left_multiplied(matrix, _alone(expression, p)) for p in expression.pieces)
    return Affine.sum_of(shape, products)


def right_multiplied(expression: Affine, matrix: Matrix) -> Affine:
    """Return ``expression @ matrix`` for a two-dimensional expression."""
    return left_multiplied(matrix.T, expression.transposed()).transposed()


def _left_multiplied(matrix: Matrix, single: Affine) -> Affine:
    (piece,) = single.pieces
    inner, width = single.shape
    shape = (matrix.shape[0], width)
    if isinstance(piece, Filled):
        values = np.broadcast_to(piece.values, (inner, piece.values.shape[1]))
        return Affine(shape, (Filled(np.asarray(matrix @ values)),))
    if isinstance(piece, Scattered):
        return Affine(shape, (constant_piece(matrix @ single.to_matrix()),))
    # A scalar product such as y @ (A @ w) keeps A apart, so that it can join a loss of A @ w.
    if shape != (1, 1) and isinstance(piece, Block) and (block := piece.on_grid(single.shape)):
        return Affine(shape, (block.left_multiplied(matrix),))
    if width == 1 and shape != (1, 1) and (line := line_product(matrix, piece)):
        return Affine(shape, (line,))
    if width == 1 and (sp.issparse(matrix) or shape == (1, 1)):
        listing = sp.coo_array(matrix)
        row, col = (index.astype(np.int64) for index in listing.coords)
        return single.select(shape, col, row, listing.data)
    listed = piece.listed() if isinstance(piece, Block) else piece
    return Affine(shape, (product(matrix, listed, width),))


def combination(arrays: Sequence[Affine], scalars: Affine) -> Affine:
    """Return the sum of ``scalars[k] * arrays[k]``, for constant arrays, as one product."""
    shape, listings = arrays[0].shape, [array.nonzeros() for array in arrays]
    live, slot = distinct(np.concatenate([positions for positions, _ in listings]))
    starts = np.cumsum([0, *(len(values) for _, values in listings)])
    layout = np.concatenate([values for _, values in listings]), slot, starts
    matrix = sp.csc_array(layout, shape=(len(live), len(arrays)))
    column = consolidated(scalars).reshaped((len(arrays), 1))
    if matrix.nnz > DENSE_FILL * len(live) * len(arrays):
        matrix = matrix.toarray()
    column = column if column.to_array().any() else Affine(column.shape, column.linear)
    total = left_multiplied(matrix, column)
    if len(live) == math.prod(shape):
        return total.reshaped(shape)
    return total.moved(shape, live.__getitem__)


def broadcast(expression: Affine, shape: Shape) -> Affine:
    """Repeat an expression to ``shape``, by NumPy's rules."""
    if expression.size == math.prod(shape):
        return expression.reshaped(shape)
    padded = expression.reshaped((1,) * (len(shape) - len(expression.shape)) + expression.shape)
    offset = padded.offset
    pieces = (Filled(np.array(offset.to_array())),) if offset.pieces else ()
    linear = Affine(padded.shape, padded.linear)
    if not linear.pieces:
        return Affine(shape, pieces)
    if len(shape) > 2:
        source = np.broadcast_to(np.arange(padded.size).reshape(padded.shape), shape)
        return linear.select(shape, source.ravel()) + Affine(shape, pieces)
    rows, cols = (*shape, 1)[:2]
    linear = linear.reshaped((*padded.shape, 1)[:2])
    if linear.shape[0] != rows:
        linear = left_multiplied(np.ones((rows, 1)), linear)
    if linear.shape[1] != cols:
        linear = right_multiplied(linear, np.ones((1, cols)))
    return linear.reshaped(shape) + Affine(shape, pieces)


def summed(expression: Affine, axes: Shape | None = None) -> Affine:
    """Sum over ``axes``, or over all of them, and keep them with length one."""
    old = expression.shape
    axes = tuple(range(len(old))) if axes is None else axes
    shape = tuple(1 if axis in axes else length for axis, length in enumerate(old))
    total = math.prod(shape) == 1

    def destination(positions: Array) -> Array:
        if total:
            return np.zeros(len(positions), np.int64)
        return np.asarray(np.ravel_multi_index(np.unravel_index(positions, old), shape, "clip"))

    def add_up(piece: Piece) -> Affine:
        if isinstance(piece, Filled):
            repeats = math.prod(old[axis] for axis in axes if piece.values.shape[axis] == 1)
            return Affine(shape, (Filled(repeats * piece.values.sum(axes, keepdims=True)),))
        if isinstance(piece, Block) and total:
            if piece.source.size == 1:
                return Affine(shape, (piece,))
            if piece.source.is_bare or piece.source.size > MAX_DENSE_ENTRIES:
                return Affine(shape, (_column_sums(_column_sums(piece).flipped()),))
        elif isinstance(piece, Block) and piece.grid == old:
            block = _column_sums(piece if axes == (0,) else piece.flipped())
            return Affine(shape, (block,))
        return _alone(expression, piece).moved(shape, destination)

    return Affine.sum_of(shape, map(add_up, expression.pieces))


def _column_sums(block: Block) -> Block:
    return block.left_multiplied(np.ones((1, block.grid[0])))


def picked(expression: Affine, rows: Array, cols: Array) -> Affine:
    """Return ``expression[rows, cols]``, sharing the index arrays where it can."""
    shape, rows, cols = rows.shape, rows.ravel(), cols.ravel()
    blocks = [p for p in expression.pieces if isinstance(p, Block) and p.grid == expression.shape]
    out = counting(len(rows))
    result = Affine(shape, tuple(block.at(rows, cols, out, 1.0) for block in blocks))
    rest = Affine(expression.shape, tuple(p for p in expression.pieces if p not in blocks))
    if not rest.pieces:
        return result
    return result + rest.select(shape, rows.astype(np.int64) * expression.shape[1] + cols)


_SPECK = 64
"""A window of so few entries, in an array of its square times as many, is listed."""


def sliced(expression: Affine, indices: Sequence[Array]) -> Affine:
    """Return the sub-array with ``indices[axis]`` along each axis."""
    shape = tuple(len(index) for index in indices)
    is_speck = math.prod(shape) <= min(_SPECK, expression.size / _SPECK**2)
    if len(shape) == 2 and min(shape) > 1 and not is_speck:
        for index in indices:
            length = expression.shape[0]
            if not is_range(index, length):
                layout = (np.ones(len(index)), index, np.arange(len(index) + 1))
                selector = sp.csr_array(layout, shape=(len(index), length))
                expression = left_multiplied(selector, expression)
            expression = expression.transposed()
        return expression
    positions = np.ravel_multi_index(np.ix_(*indices), expression.shape)
    return expression.select(shape, np.ravel(positions))


def concatenated(parts: Sequence[Affine], axis: int = 0) -> Affine:
    """Join expressions along an existing axis."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0].shape
    length = sum(part.shape[axis] for part in parts)
    shape = (*first[:axis], length, *first[axis + 1 :])
    inner = math.prod(first[axis + 1 :])

    def placed(part: Affine, start: int) -> Affine:
        run = part.shape[axis] * inner
        return part.moved(shape, lambda k: k // run * (length * inner) + k % run + start * inner)

    starts = np.cumsum([0, *(part.shape[axis] for part in parts[:-1])])
    return Affine.sum_of(shape, map(placed, parts, starts))


def substituted(expression: Affine, leaf: int, value: Affine) -> Affine:
    """Replace ``leaf`` by ``value``, an expression with the same number of entries."""

    def compose(piece: Linear) -> Affine:
        if isinstance(piece, Chain):
            between = piece.outer.source
            inner = substituted(Affine(between.leaf_shape, (piece.inner,)), leaf, value)
            return substituted(_alone(expression, piece.outer), between.leaf, inner)
        source = piece.source
        inner = value.reshaped(source.leaf_shape)
        if source.left is not None:
            inner = left_multiplied(source.left, inner)
        if source.right is not None:
            inner = right_multiplied(inner, source.right)
        if isinstance(piece, Block):
            inner = inner.transposed() if piece.transposed else inner
            return inner.scaled(piece.scale).reshaped(expression.shape)
        if isinstance(piece, Gather):
            return inner.select(expression.shape, piece.cells, piece.out, piece.weights)
        column = picked(inner, piece.rows[:, None], piece.cols[:, None])
        return left_multiplied(piece.matrix, column).moved(expression.shape, piece.out.__getitem__)

    parts = map(compose, expression.on(leaf).linear)
    return expression.without(leaf) + Affine.sum_of(expression.shape, parts)


def consolidated(expression: Affine) -> Affine:
    """Merge pieces, so that their number does not grow with the number of terms written."""
    blocks: dict[tuple[int, int, int, bool], Block] = {}
    groups: dict[int, list[Linear]] = {}
    for piece in expression.linear:
        source = piece.source
        if isinstance(piece, Block) and source.size > 1:
            key = (source.leaf, id(source.left), id(source.right), piece.transposed)
            earlier = blocks[key].scale if key in blocks else 0.0
            blocks[key] = replace(piece, scale=piece.scale + earlier)
        elif (
            isinstance(piece, Block) or (piece.matrix if isinstance(piece, Mix) else piece.out).size
        ):
            groups.setdefault(source.leaf, []).append(piece)
    merged = [piece for group in groups.values() for piece in stacked(group, expression.size)]
    offset = expression.offset
    sparse = tuple(p for p in offset.pieces if isinstance(p, Scattered))
    constants = [p for p in offset.pieces if isinstance(p, Filled)] + list(sparse)
    if len(sparse) > 1:
        constants[-len(sparse) :] = [Scattered(*Affine(offset.shape, sparse).nonzeros())]
    nonzero = [block for block in blocks.values() if block.scale]
    return Affine(expression.shape, (*nonzero, *merged, *constants))
