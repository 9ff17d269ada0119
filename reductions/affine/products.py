"""A matrix times listed entries, without a copy of the matrix for each entry where that can be."""

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine.pieces import (
    Block,
    Chain,
    Gather,
    Linear,
    Listing,
    Mix,
    Source,
    row_counts,
    weighted,
)
from reductions.arrays import (
    Array,
    Matrix,
    accumulate,
    all_finite,
    collapsed,
    distinct,
    is_range,
    spans,
    stored,
)
from reductions.rounding import FACTORED

_FEW_ITEMS = 20_000
"""Listing this many products takes less time than looking for a way round it."""
_MAX_GROWTH = 4
"""A product is listed if it has at most this many items for each entry of it and of its factor."""
BETWEEN = 0
"""The leaf of a chain's outer piece. No expression sees it."""


def line_product(matrix: Matrix, piece: Linear) -> Gather | None:
    """Read ``F @ X[:, t]`` as a column of ``F @ X``, so that a loop over t shares one F."""
    length = matrix.shape[1]
    if not isinstance(piece, Gather) or not piece.source.is_bare or min(piece.source.shape) < 2:
        return None
    if not length or not is_range(piece.out, length) or np.ndim(scale := collapsed(piece.weights)):
        return None
    for axis, (along, across) in enumerate(((piece.rows, piece.cols), (piece.cols, piece.rows))):
        is_line = piece.source.shape[axis] == length and (across == across[0]).all()
        if is_line and is_range(along, length) and all_finite(stored(matrix)):
            is_sparse = sp.issparse(matrix)
            out = np.flatnonzero(row_counts(matrix)) if is_sparse else np.arange(len(matrix))
            block = Block(piece.source, scale, bool(axis)).left_multiplied(matrix)
            return block.at(out, np.full(len(out), across[0]), out, 1.0)
    return None


def _column_product(matrix: Array, listed: Gather | Mix) -> Mix:
    """Return a dense ``matrix`` times the piece, which fills one column."""
    out = np.arange(len(matrix))
    if isinstance(listed, Gather) and len(listed.out) > matrix.shape[1]:
        # Several items add to one row, so they are summed by cell before they meet the matrix.
        cells, slot = distinct(listed.cells)
        memory.require_entries(len(matrix) * len(cells) / 4)
        layout = matrix.shape[1], len(cells)
        summed = sp.csr_array((listed.weights, (listed.out, slot)), shape=layout)
        is_full = layout[0] * layout[1] <= 4 * summed.nnz
        mixing = matrix @ (summed.toarray() if is_full else summed)
        rows, cols = np.divmod(cells, listed.source.shape[1])
        return Mix(listed.source, out, rows, cols, mixing)
    columns = matrix if is_range(listed.out, matrix.shape[1]) else matrix[:, listed.out]
    if isinstance(listed, Mix):
        memory.require_entries(len(matrix) * len(listed.rows) / 4)
        mixing = columns @ listed.matrix
    else:
        mixing = weighted(columns, collapsed(listed.weights))
    return Mix(listed.source, out, listed.rows, listed.cols, mixing)


def product(matrix: Matrix, listed: Listing, width: int) -> Linear:
    """Return ``matrix`` times the piece, which fills a matrix of this width."""
    if not sp.issparse(matrix):
        if width == 1 and not isinstance(listed, Chain):
            return _column_product(matrix, listed)
        height, inner = matrix.shape
        items = height * len(listed.out) * (len(listed.rows) if isinstance(listed, Mix) else 1)
        # A NaN stays in its own items, which a mask may yet drop.
        if (items > _FEW_ITEMS or isinstance(listed, Chain)) and all_finite(matrix):
            if isinstance(listed, Gather) and listed.source.bare.size == 1:
                return _scalar_product(matrix, listed, width)
            if isinstance(listed, Gather) and (block := _as_sandwich(listed, (inner, width))):
                return block.left_multiplied(matrix)
            if items > _MAX_GROWTH * (height + inner) * width:
                return _chained(matrix, listed, width)
    by_column = sp.csc_array(matrix)
    row, col = np.divmod(listed.out, width)
    counts = by_column.indptr[row + 1] - by_column.indptr[row]
    each = max(len(listed.rows) / 8, 1) if isinstance(listed, Mix) else 1
    memory.require_entries(counts.sum() * each)
    item, slot = spans(by_column.indptr[row], counts)
    out = by_column.indices[slot].astype(np.int64) * width + col[item]
    return listed.take(item, out, by_column.data[slot])


def _as_sandwich(read: Gather, grid: tuple[int, int]) -> Block | None:
    """Write the piece as P @ source @ Q, if it only picks, places and scales rows and columns."""
    (rows, i), (cols, j) = map(distinct, np.divmod(read.out, grid[1]))
    if len(rows) * len(cols) != len(read.out) or len(distinct(read.out)[0]) < len(read.out):
        return None
    item = np.empty((len(rows), len(cols)), np.intp)
    item[i, j] = np.arange(len(read.out))
    weights = read.weights[item]
    if not (weights[0, 0] and np.isfinite(weights).all()):
        return None
    by_row, by_col = weights[:, 0], weights[0] / weights[0, 0]
    if not np.allclose(np.outer(by_row, by_col), weights, rtol=FACTORED, atol=0):
        return None
    for transposed in (False, True):
        block = Block(read.source, transposed=transposed)
        down, across = (read.cols, read.rows) if transposed else (read.rows, read.cols)
        down, across = down[item], across[item]
        if (down == down[:, :1]).all() and (across == across[:1]).all():
            P = sp.csr_array((by_row, (rows, down[:, 0])), shape=(grid[0], block.grid[0]))
            Q = sp.csr_array((by_col, (cols, across[0])), shape=(grid[1], block.grid[1]))
            is_identity = Q.shape[0] == Q.shape[1] and (Q.diagonal() == 1).all()
            block = block if is_identity else block.flipped().left_multiplied(Q).flipped()
            return block.left_multiplied(P)
    return None


def _scalar_product(matrix: Array, read: Gather, width: int) -> Mix:
    """Multiply the matrix of coefficients of a scalar variable, as in ``matrix @ (t * M)``."""
    read = read.expanded()
    coefficients = accumulate(read.out, read.weights, matrix.shape[1] * width)
    product = (matrix @ coefficients.reshape(-1, width)).ravel()
    live, first = np.flatnonzero(product), np.zeros(1, int)
    return Mix(read.source, live, first, first, product[live, None])


def _chained(matrix: Array, listed: Listing, width: int) -> Chain:
    """Keep the product apart. Only its entries that some item reaches are listed."""
    grid = matrix.shape[1], width
    memory.require_entries(grid[0] * width / 8)
    outer = Block(Source(BETWEEN, grid, left=matrix)).listed()
    rows, cols = (distinct(index)[0] for index in np.divmod(listed.out, width))
    is_live = np.outer(matrix[:, rows].any(axis=1), np.isin(np.arange(width), cols))
    live = np.flatnonzero(is_live)
    return Chain(outer if is_live.all() else outer.take(live, live), listed)
