"""Stacking many pieces on one leaf into the piece that the vectorised expression would have."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine.pieces import EVERY, Block, Chain, Gather, Linear, Mix
from reductions.arrays import Array, Matrix, collapsed, is_increasing, is_range

T = TypeVar("T")

_MAX_LISTED_MIX = 100_000
"""A dense matrix with more entries stays on BLAS. A smaller one is listed among its neighbours."""
_MIN_REPEATS = 2
"""Designs that repeat their rows this often are samples of one design, which is then shared."""
_MAX_PADDING = 2
"""A design may grow by this factor through columns of zeros for the entries that it skips."""


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """Partition items by a key, in order of first appearance."""
    groups: dict[Hashable, list[T]] = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def stacked(pieces: Sequence[Linear], size: int) -> list[Linear]:
    """Return a few pieces with the same sum as these, in an expression of ``size`` entries."""
    if len(pieces) > 1:
        mixes = [p for p in pieces if isinstance(p, Mix) and p.source.is_bare]
        others = [p for p in pieces if not (isinstance(p, Mix) and p.source.is_bare)]
        kinds = grouped(others + _stacked_mixes(mixes) if len(mixes) > 1 else pieces, _kind)
        joined = list(map(_joined, kinds))
        originals = set(pieces)
        pieces = [p if p in originals else as_block(p, size) or p for p in joined]
    return [_as_functionals(piece) or piece for piece in pieces] if size > 1 else list(pieces)


def _joined(pieces: list[Linear]) -> Linear:
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if isinstance(first, Mix | Chain) and all(piece is first for piece in pieces):
        return first.take(EVERY, first.out, float(len(pieces)))
    return _stacked([piece.listed() for piece in pieces])


def _as_functionals(piece: Linear) -> Gather | Mix | None:
    """Read one column of ``F @ X``, or one row of ``X @ F``, without the others."""
    source = piece.source
    if not isinstance(piece, Gather) or (source.left is None) == (source.right is None):
        return None
    side: Matrix = source.left if source.right is None else source.right.T
    samples, lines = (piece.cols, piece.rows) if source.left is None else (piece.rows, piece.cols)
    if min(source.leaf_shape) < 2 or not len(lines) or (lines != lines[0]).any():
        return None
    if not is_increasing(piece.out) or not is_increasing(samples):
        return None
    if sp.issparse(side):
        return piece.expanded()
    along, across = np.arange(side.shape[1]), np.full(side.shape[1], lines[0])
    rows, cols = (across, along) if source.left is None else (along, across)
    whole = Mix(source.bare, piece.out, rows, cols, side)
    return whole.take(
        EVERY if len(samples) == len(side) else samples, piece.out, collapsed(piece.weights)
    )


def _kind(piece: Linear) -> Hashable:
    is_large = isinstance(piece, Mix) and piece.matrix.size > _MAX_LISTED_MIX
    if is_large or isinstance(piece, Chain):
        return piece
    return piece.source.left is None, piece.source.right is None


def _stacked_mixes(mixes: list[Mix]) -> list[Linear]:
    """Join dense matrices: side by side for the same rows, and else one above the other."""
    products: list[Linear] = []
    rest: list[Mix] = []
    for group in grouped(mixes, lambda mix: mix.out.tobytes()):
        lines = [_as_product(mix) for mix in group]
        if all(lines) and len(group) > 1 and min(group[0].source.shape) > 1:
            products += filter(None, lines)
        elif line := lines[0] if len(group) == 1 else _as_product(wide := _side_by_side(group)):
            products.append(line)
        else:
            rest.append(group[0] if len(group) == 1 else wide)
    for group in grouped(rest, lambda mix: (mix.rows.tobytes(), mix.cols.tobytes())):
        out = np.concatenate([mix.out for mix in group])
        matrix = np.vstack([mix.matrix for mix in group]) if len(group) > 1 else group[0].matrix
        products.append(replace(group[0], out=out, matrix=matrix))
    return products


def _side_by_side(mixes: list[Mix]) -> Mix:
    rows = np.concatenate([mix.rows for mix in mixes])
    cols = np.concatenate([mix.cols for mix in mixes])
    return replace(mixes[0], rows=rows, cols=cols, matrix=np.hstack([m.matrix for m in mixes]))


def _as_product(mix: Mix) -> Gather | None:
    """Read ``F @ X[:, t]`` as a column of ``F @ X``, and ``F @ X[t]`` as a row of ``X @ F.T``."""
    count = len(mix.out)
    for axis, (along, across) in enumerate(((mix.rows, mix.cols), (mix.cols, mix.rows))):
        length = mix.source.shape[axis]
        if not 0 < length <= _MAX_PADDING * len(along) or (across != across[0]).any():
            continue
        design = mix.matrix
        if not is_range(along, length):
            layout = np.ones(len(along)), along, np.arange(len(along) + 1)
            design = design @ sp.csr_array(layout, shape=(len(along), length))
        samples, line, ones = np.arange(count), np.full(count, across[0]), np.ones(count)
        if axis == 0:
            return Gather(replace(mix.source, left=design), mix.out, samples, line, ones)
        return Gather(replace(mix.source, right=design.T), mix.out, line, samples, ones)
    return None


def _stacked(gathers: list[Gather]) -> Gather:
    """Read many sources as blocks of one, whose sides are their sides stacked."""
    left, rows = _stacked_sides([(g.source.left, g.rows) for g in gathers], transpose=False)
    right, cols = _stacked_sides([(g.source.right, g.cols) for g in gathers], transpose=True)
    return Gather(
        replace(gathers[0].source, left=left, right=right),
        np.concatenate([g.out for g in gathers]),
        rows,
        cols,
        np.concatenate([g.weights for g in gathers]),
    )


def _stacked_sides(reads: list[tuple[Matrix, Array]], transpose: bool) -> tuple[Matrix, Array]:
    """Stack the sides that differ in value, since each pass of a loop may copy the same one.

    Each side comes with indices into it. Returns the stack, and all those indices into that.
    """
    objects = {id(side): side for side, _ in reads}
    if len(objects) == 1:
        return reads[0][0], np.concatenate([index for _, index in reads])
    tall: list[Matrix] = []
    by_value: dict[Hashable, int] = {}
    starts, height = {}, 0
    for key, side in objects.items():
        upright = side.T if transpose else side
        starts[key] = by_value.setdefault(_fingerprint(upright), height)
        if len(by_value) > len(tall):
            tall.append(upright)
            height += upright.shape[0]
    index = np.concatenate([own.astype(np.int64) + starts[id(side)] for side, own in reads])
    if any(map(sp.issparse, tall)):
        stack = sp.vstack([sp.csr_array(side) for side in tall], format="csr")
    else:
        memory.require_entries(height * tall[0].shape[1] / 4)
        stack = np.vstack(tall)
        first, slot = distinct_rows(stack) if len(tall) > 1 else (np.arange(height),) * 2
        if _MIN_REPEATS * len(first) <= height:
            stack, index = stack[first], slot[index]
    return stack.T if transpose else stack, index


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """Return where each distinct row first appears, and which of those each row equals."""
    slots: dict[bytes, int] = {}
    slot = np.array([slots.setdefault(row.tobytes(), len(slots)) for row in matrix], dtype=int)
    return np.unique(slot, return_index=True)[1], slot


def _fingerprint(matrix: Matrix) -> Hashable:
    if not sp.issparse(matrix):
        return matrix.shape, matrix.tobytes()
    rows = sp.csr_array(matrix)
    return matrix.shape, rows.indptr.tobytes(), rows.indices.tobytes(), rows.data.tobytes()


def in_row_order(piece: Gather, size: int) -> Gather | None:
    """Return the items sorted by position, if each of ``size`` positions has exactly one."""
    if len(piece.out) != size:
        return None
    if is_range(piece.out, size):
        return piece
    item = np.full(size, -1)
    item[piece.out] = np.arange(size)
    return piece.take(item, np.arange(size)) if item.min() >= 0 else None


def as_block(piece: Linear, size: int) -> Block | None:
    """Return the piece as a block, if it lists one multiple of its source, by rows or columns."""
    if not isinstance(piece, Gather) or not 1 < size == len(piece.out) == piece.source.size:
        return None
    if np.ndim(scale := collapsed(piece.weights)) or not scale:
        return None
    height = piece.source.shape[0]
    for transposed in (False, True):
        places = piece.cols.astype(np.int64) * height + piece.rows if transposed else piece.cells
        if np.array_equal(places, piece.out) and np.bincount(places, minlength=size).all():
            return Block(piece.source, scale, transposed)
    return None
