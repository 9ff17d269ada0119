"""The affine expressions of the normal form, as maps on one vector of entries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.maps import Map, Operator, Product
from reductions import memory
from reductions.affine.evaluation import adjoint, evaluate, source_coefficients
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Chain, Filled, Gather, Linear, Mix, Piece, Scattered
from reductions.arrays import Array, Values, dense, distinct
from reductions.form import Unknown
from reductions.losses.domains import slots, triangle
from reductions.lowrank import LowRank

_FEW_ITEMS, _ITEMS_PER_ROW = 100_000, 4
"""A piece is listed if it has no more coefficients than this, or than this many for each row."""


def linear_part(expression: Affine, leaves: Iterable[int] | None = None) -> Affine:
    own = expression.leaves if leaves is None else set(leaves)
    return Affine(expression.shape, tuple(p for p in expression.linear if p.source.leaf in own))


def absolute(expression: Affine) -> Affine:
    """Return the expression with the size of each number in its place."""
    return Affine(expression.shape, tuple(map(_absolute, expression.pieces)))


def _absolute(piece: Any) -> Any:
    if isinstance(piece, Filled):
        return Filled(np.abs(piece.values))
    if isinstance(piece, Scattered):
        return Scattered(piece.out, np.abs(piece.values))
    if isinstance(piece, Chain):
        return Chain(_absolute(piece.outer), _absolute(piece.inner))
    left, right = (
        None if side is None else abs(side) for side in (piece.source.left, piece.source.right)
    )
    name = {Block: "scale", Gather: "weights", Mix: "matrix"}[type(piece)]
    source = replace(piece.source, left=left, right=right)
    return replace(piece, source=source, **{name: abs(getattr(piece, name))})


def symmetric_part(expression: Affine, order: int) -> Affine:
    """Return the packed symmetric parts of the matrices that an expression holds in turn."""
    (rows, cols, factors), count = triangle(order), expression.size // order**2
    starts = np.arange(count)[:, None] * order**2
    positions = np.concatenate(
        [(starts + rows * order + cols).ravel(), (starts + cols * order + rows).ravel()]
    )
    out = np.tile(np.arange(len(positions) // 2), 2)
    return expression.select((len(out) // 2,), positions, out, np.tile(factors / 2, 2 * count))


def gradient(pairs: Iterable[tuple[Affine, Array]], leaf: int, shape: tuple[int, int]) -> Array:
    """Return the sum of some expressions' adjoints in a variable, row by row."""
    total, cells, items = np.zeros(shape[0] * shape[1]), [], []
    for expression, y in pairs:
        for piece in expression.on(leaf).linear:
            left, right = cast(tuple[Any, Any], (piece.source.left, piece.source.right))
            if isinstance(piece, Gather | Mix) and piece.source.is_bare:
                seen = y[piece.out]
                cells.append(piece.rows.astype(int) * shape[1] + piece.cols)
                items.append(
                    piece.weights * seen if isinstance(piece, Gather) else seen @ piece.matrix
                )
            elif sp.issparse(left) and sp.issparse(right):
                # A small block of a large matrix must not cost the whole.
                own = (left.T @ sp.csr_array(source_coefficients(piece, y)) @ right.T).tocoo()
                cells.append(own.row.astype(int) * shape[1] + own.col)
                items.append(own.data)
            else:
                total += (
                    adjoint(Affine(expression.shape, (piece,)), leaf, shape, y).to_array().ravel()
                )
    return (
        total + np.bincount(np.concatenate(cells), np.concatenate(items), len(total))
        if cells
        else total
    )


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries of one variable in the vector, from ``start`` on.

    Those are its ``cells``, if only some are read. A symmetric one is packed: each of its cells has
    a ``slot`` in the vector, and is the ``share`` of what lies there.
    """

    unknown: Unknown
    start: int
    count: int
    cells: Array | None = None
    slot: Array | None = None
    share: Values = 1.0

    @staticmethod
    def of(unknown: Unknown, start: int, pieces: Sequence[Linear]) -> Entries:
        order = unknown.symmetric_order
        reads = [p for p in pieces if isinstance(p, Gather) and p.source.is_bare]
        is_listed = len(reads) == len(pieces) and not order
        if is_listed and sum(len(read.out) for read in reads) < unknown.size / 2:
            cells = distinct(np.concatenate([np.zeros(0, int), *(read.cells for read in reads)]))[0]
            return Entries(unknown, start, len(cells), cells=cells)
        memory.require_entries(unknown.size)
        if not order:
            return Entries(unknown, start, unknown.size)
        factors, layers = triangle(order)[2], np.arange(unknown.size // order**2)
        slot = (layers[:, None] * len(factors) + slots(order).ravel()).ravel()
        share = np.tile(1 / factors, len(layers))[slot]
        return Entries(unknown, start, len(layers) * len(factors), slot=slot, share=share)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.count)

    def listed(self, read: Gather, shape: tuple[int, int]) -> Map:
        cols, weights = read.cells, 1.0 * read.weights
        if self.cells is not None:
            cols = np.searchsorted(self.cells, cols)
        elif self.slot is not None:
            cols, weights = self.slot[cols], weights * np.take(self.share, cols)
        return Map(read.out.astype(int), self.start + cols.astype(int), weights, shape)

    def gathered(self, flat: Array) -> Array:
        """Apply the adjoint of `matrix` to a number for each of the variable's cells."""
        return flat if self.slot is None else np.bincount(self.slot, flat * self.share, self.count)

    def vector(self, value: Any) -> Array:
        if self.cells is None:
            return self.gathered(dense(value).ravel())
        at = np.divmod(self.cells, self.unknown.shape[1])
        if isinstance(value, LowRank) or not self.count:
            return value.entries(*at) if self.count else np.zeros(0)
        return np.ravel(value[at])

    def matrix(self, vector: Array) -> Any:
        shape = self.unknown.shape
        if self.cells is not None:
            return sp.csr_array((vector, np.divmod(self.cells, shape[1])), shape)
        return (vector if self.slot is None else vector[self.slot] * self.share).reshape(shape)


class Layout:
    """Some variables end to end, with the entries that the ``readers`` read."""

    def __init__(self, variables: Mapping[int, Unknown], readers: Iterable[Affine]) -> None:
        pieces: dict[int, list[Linear]] = {leaf: [] for leaf in variables}
        for piece in (piece for reader in readers for piece in reader.linear):
            pieces.get(piece.source.leaf, []).append(piece)
        self.entries: dict[int, Entries] = {}
        self.length = 0
        for leaf, unknown in variables.items():
            own = Entries.of(unknown, self.length, pieces[leaf])
            self.entries[leaf], self.length = own, self.length + own.count

    def values(self, vector: Array) -> dict[int, Any]:
        return {leaf: own.matrix(vector[own.span]) for leaf, own in self.entries.items()}

    def vector(self, values: Mapping[int, Any]) -> Array:
        parts = (own.vector(values[leaf]) for leaf, own in self.entries.items())
        return np.concatenate([np.zeros(0), *parts])

    def map_of(self, expression: Affine) -> Map:
        """Return the part of an expression that is linear in these variables."""
        shape, parts = (expression.size, self.length), []
        for piece in linear_part(expression, expression.leaves & self.entries.keys()).linear:
            own = self.entries[piece.source.leaf]
            if read := listing(piece, expression.size):
                parts.append(own.listed(read, shape))
                continue
            single, none = Affine(expression.shape, (piece,)), np.zeros(0, int)
            sizes = partial(lambda single, own: _products(absolute(single), own), single, own)
            operator = Operator(slice(0, shape[0]), own.span, *_products(single, own), sizes)
            parts.append(Map(none, none, np.zeros(0), shape, (operator,)))
        return Map.placed([(0, 0, part) for part in parts], shape)


def listing(piece: Piece, rows: int) -> Gather | None:
    """Return a piece as items of its variable, unless there are too many for so many rows."""
    most = max(_FEW_ITEMS, _ITEMS_PER_ROW * rows)
    if not isinstance(piece, Block | Gather | Mix) or (
        isinstance(piece, Mix) and piece.matrix.size > most
    ):
        return None
    read = piece.listed()
    return read if read.source.is_bare else read.expanded() if read.expanded_size <= most else None


def _products(single: Affine, own: Entries) -> tuple[Product, Product]:
    (leaf,) = single.leaves
    return (
        lambda x: evaluate(single, {leaf: own.matrix(x)}).ravel(),
        lambda y: own.gathered(gradient([(single, y)], leaf, own.unknown.shape)),
    )
