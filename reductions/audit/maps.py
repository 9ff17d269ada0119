"""The values of linear maps that would be large to form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.adapter.nodes import Hstack, MulExpression, Vstack
from reductions.arrays import MAX_DENSE_ENTRIES, Array, Matrix, Shape
from reductions.atoms.hankel import hankel, windows
from reductions.audit.values import (
    BAND,
    SMALL,
    Deferred,
    Factored,
    Index,
    Rows,
    Value,
    formed,
    pick,
)

_MOST_PRODUCTS = 1e9
"""Up to this many products, a convolution is added up directly, with each entry's own rounding."""
_EMPTY_ROWS = 4
"""A product is deferred if at most one row in this many is nonzero."""


def hankel_of(sequence: Array, rows: int) -> Value:
    view = windows(sequence, rows)
    if view.size <= SMALL:
        return np.array(view)
    return Deferred(view.shape, view.__getitem__, lambda band: np.array(view[band]))


def stack_of(parts: list[Value], axis: int) -> Deferred | None:
    """Join matrices without forming them, if all are deferred."""
    blocks = [part for part in parts if isinstance(part, Deferred) and len(part.shape) == 2]
    if len(blocks) < len(parts) or min(block.size for block in blocks) <= SMALL:
        return None
    starts = np.cumsum([0, *(block.shape[axis] for block in blocks)])
    shape = (blocks[0].shape[0], int(starts[-1])) if axis else (int(starts[-1]), blocks[0].shape[1])

    def gathered(places: Array, read: Callable[[Deferred, Array, Array], Array]) -> Array:
        """Join what each block gives for the places that fall in it, in the places' order."""
        owners = np.searchsorted(starts, places, "right") - 1
        masks = ((k, owners == k) for k in np.unique(owners))
        found = np.concatenate([read(blocks[k], own, places[own] - starts[k]) for k, own in masks])
        return np.asarray(found[np.argsort(np.argsort(owners, kind="stable"))])

    def at(index: Index) -> Array:
        flat = [np.ravel(part) for part in np.broadcast_arrays(*index)]

        def read(block: Deferred, own: Array, places: Array) -> Array:
            return pick(block, (flat[0][own], places) if axis else (places, flat[1][own]))

        found = gathered(flat[axis], read) if len(flat[0]) else np.zeros(0)
        return found.reshape(np.broadcast_shapes(*map(np.shape, index)))

    def band(rows: Rows) -> Array:
        if axis:
            return np.hstack([block.band(rows) for block in blocks])
        return gathered(np.arange(shape[0])[rows], lambda block, own, places: block.band(places))

    return Deferred(shape, at, band, 1 + max(block.steps for block in blocks))


def kronecker_of(a: Value, b: Value) -> Value:
    (m, n), shape = b.shape, (a.shape[0] * b.shape[0], a.shape[1] * b.shape[1])
    if shape[0] * shape[1] <= SMALL:
        return np.kron(formed(a), formed(b))

    def at(index: Index) -> Array:
        outer, inner = zip(np.divmod(index[0], m), np.divmod(index[1], n), strict=True)
        return np.asarray(pick(a, outer) * pick(b, inner))

    return _by_entries(shape, at)


def _by_entries(shape: Shape, at: Callable[[Index], Array]) -> Deferred:
    def band(rows: Rows) -> Array:
        grid = np.ix_(np.arange(shape[0])[rows], np.arange(shape[1]))
        return at(tuple(np.broadcast_arrays(*grid)))

    return Deferred(shape, at, band)


def convolution_of(a: Array, b: Array) -> Array:
    a, b = np.ravel(a), np.ravel(b)
    is_plain = a.dtype.kind == b.dtype.kind == "f" and np.isfinite(a.sum() + b.sum())
    if len(a) * len(b) <= _MOST_PRODUCTS or not is_plain:
        return np.convolve(a, b)
    length = len(a) + len(b) - 1
    padded = 1 << length.bit_length()
    return np.fft.irfft(np.fft.rfft(a, padded) * np.fft.rfft(b, padded))[:length]


@dataclass(frozen=True, eq=False)
class _Spread(Deferred):
    """``selector @ inner``, for a selector whose rows each read one row, or mostly none."""

    selector: Matrix = None
    inner: Any = None


def bare_sparse(value: Value) -> Matrix | None:
    return value.sparse if isinstance(value, Factored) and not value.rank else None


def sandwich_part(a: Value, b: Value) -> Value | None:
    """Return either product of ``S @ X @ T`` at the cost of its nonzeros, if S is mostly zero rows.

    A partial transpose adds up as many of these as X has rows.
    """
    if isinstance(a, _Spread) and (right := bare_sparse(b)) is not None:
        S, T = a.selector.tocoo(), right.tocoo()
        if S.nnz * T.nnz > a.size:
            return None
        values = pick(a.inner, tuple(np.broadcast_arrays(*np.ix_(S.col, T.row))))
        places = np.repeat(S.row, T.nnz), np.tile(T.col, S.nnz)
        items = (S.data[:, None] * values * T.data).ravel()
        return Factored.of_sparse(sp.coo_array((items, places), shape=(a.shape[0], b.shape[1])))
    if (left := bare_sparse(a)) is None or len(b.shape) != 2 or bare_sparse(b) is not None:
        return None
    left, shape = sp.csr_array(left), (a.shape[0], b.shape[1])
    counts = np.diff(left.indptr)
    is_thin = 0 < _EMPTY_ROWS * left.nnz <= shape[0] and counts.max() == 1
    if not (is_thin and BAND < shape[0] * shape[1] <= MAX_DENSE_ENTRIES):
        return None

    def at(index: Index) -> Array:
        slots = np.minimum(left.indptr[index[0]], left.nnz - 1)
        read = left.data[slots] * pick(b, (left.indices[slots], index[1]))
        return np.where(counts[index[0]] > 0, read, 0.0)

    return _Spread(shape, at, _by_entries(shape, at).band, selector=left, inner=b)


SHORTCUTS: dict[type, Callable[[Any, list[Value]], Value | None]] = {
    hankel: lambda node, args: hankel_of(formed(args[0]), node.rows),
    Hstack: lambda node, args: stack_of(args, 1),
    Vstack: lambda node, args: stack_of(args, 0),
    cp.kron: lambda node, args: kronecker_of(*args),
    MulExpression: lambda node, args: sandwich_part(*args),
    **dict.fromkeys([cp.conv, cp.convolve], lambda node, args: convolution_of(*map(formed, args))),
}
"""By the type of an atom, its value, or None where the general rule is as good."""
