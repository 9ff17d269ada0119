"""Products, sums, slices and substitution on affine expressions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine.expression import Affine
from reductions.affine.pieces import (
    Block,
    Filled,
    Gather,
    Linear,
    Mix,
    Piece,
    Scattered,
    constant_piece,
    weighted,
)
from reductions.arrays import (
    MAX_DENSE_ENTRIES,
    Array,
    Matrix,
    Shape,
    Values,
    collapsed,
    counting,
    is_range,
    spans,
)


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
    if width == 1 and (sp.issparse(matrix) or shape == (1, 1)):
        listing = sp.coo_array(matrix)
        row, col = (index.astype(np.int64) for index in listing.coords)
        return single.select(shape, col, row, listing.data)
    listed = piece.listed() if isinstance(piece, Block) else piece
    if width == 1:
        columns = matrix if is_range(listed.out, inner) else matrix[:, listed.out]
        if isinstance(listed, Mix):
            mixing = columns @ listed.matrix
        else:
            mixing = weighted(columns, collapsed(listed.weights))
        mix = Mix(listed.source, np.arange(shape[0]), listed.rows, listed.cols, mixing)
        return Affine(shape, (mix,))
    by_column = sp.csc_array(matrix)
    row, col = np.divmod(listed.out, width)
    counts = np.diff(by_column.indptr)[row]
    memory.require_entries(counts.sum())
    item, slot = spans(by_column.indptr[row], counts)
    out = by_column.indices[slot].astype(np.int64) * width + col[item]
    return Affine(shape, (listed.take(item, out, by_column.data[slot]),))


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


def sliced(expression: Affine, indices: Sequence[Array]) -> Affine:
    """Return the sub-array with ``indices[axis]`` along each axis."""
    shape = tuple(len(index) for index in indices)
    if len(shape) == 2 and min(shape) > 1:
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
    groups: dict[tuple[int, bool, bool], list[Linear]] = {}
    for piece in expression.linear:
        source = piece.source
        if isinstance(piece, Block) and source.size > 1:
            key = (source.leaf, id(source.left), id(source.right), piece.transposed)
            earlier = blocks[key].scale if key in blocks else 0.0
            blocks[key] = replace(piece, scale=piece.scale + earlier)
        elif isinstance(piece, Block) or piece.out.size:
            sides = (source.leaf, source.left is None, source.right is None)
            groups.setdefault(sides, []).append(piece)
    merged = [g[0] if len(g) == 1 else _stacked([p.listed() for p in g]) for g in groups.values()]
    offset = expression.offset
    sparse = tuple(p for p in offset.pieces if isinstance(p, Scattered))
    constants = [p for p in offset.pieces if isinstance(p, Filled)] + list(sparse)
    if len(sparse) > 1:
        constants[-len(sparse) :] = [Scattered(*Affine(offset.shape, sparse).nonzeros())]
    nonzero = [block for block in blocks.values() if block.scale]
    return Affine(expression.shape, (*nonzero, *merged, *constants))


def _stacked(gathers: list[Gather]) -> Gather:
    """Read many sources as blocks of one, whose sides are their sides stacked."""
    left, row_starts = _stacked_sides([g.source.left for g in gathers], transpose=False)
    right, col_starts = _stacked_sides([g.source.right for g in gathers], transpose=True)
    return Gather(
        replace(gathers[0].source, left=left, right=right),
        np.concatenate([g.out for g in gathers]),
        np.concatenate([g.rows + start for g, start in zip(gathers, row_starts, strict=True)]),
        np.concatenate([g.cols + start for g, start in zip(gathers, col_starts, strict=True)]),
        np.concatenate([g.weights for g in gathers]),
    )


def _stacked_sides(sides: list[Matrix], transpose: bool) -> tuple[Matrix, list[int]]:
    unique = {id(side): side for side in sides}
    if len(unique) == 1:
        return sides[0], [0] * len(sides)
    tall = [side.T if transpose else side for side in unique.values()]
    starts = dict(zip(unique, np.cumsum([0, *(side.shape[0] for side in tall)]), strict=False))
    if any(map(sp.issparse, tall)):
        stack = sp.vstack([sp.csr_array(side) for side in tall], format="csr")
    else:
        stack = np.vstack(tall)
    return stack.T if transpose else stack, [int(starts[id(side)]) for side in sides]
