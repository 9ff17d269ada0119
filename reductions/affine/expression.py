"""An affine expression as a sum of pieces, with the operations that move entries about."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reductions import memory
from reductions.affine.pieces import (
    EVERY,
    Block,
    Chain,
    Filled,
    Gather,
    Linear,
    Listing,
    Mix,
    Piece,
    Scattered,
    Source,
    constant_piece,
    count_pairs,
    matrix_shape,
    weighted,
)
from reductions.arrays import (
    Array,
    Matrix,
    Shape,
    Values,
    accumulate,
    all_finite,
    distinct,
    is_increasing,
    is_range,
    join,
    spans,
    stored,
    take,
)

_FEW_PIECES = 8
"""Up to this many pieces, each can afford a pass over all the positions of a selection."""
_ALWAYS_FITS = 1e8
"""Up to this bound on the items that a selection makes, they are not counted first."""
_TABLE_FACTOR = 1000
"""A table of all positions beats sorting and searching, unless it is this much longer."""


@dataclass(frozen=True, eq=False)
class Affine:
    """The sum of ``pieces``, as an array of the given shape.

    No operation forms an array of that shape unless its input has that many numbers.
    """

    shape: Shape
    pieces: tuple[Piece, ...] = ()

    def __post_init__(self) -> None:
        # CVXPY keeps NumPy integers in shapes, and their products can overflow.
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))

    @staticmethod
    def of_leaf(leaf: int, shape: Shape) -> Affine:
        return Affine(shape, (Block(Source(leaf, matrix_shape(shape))),))

    @staticmethod
    def of_constant(value: Matrix) -> Affine:
        return Affine(np.shape(value), (constant_piece(value),))

    @staticmethod
    def sum_of(shape: Shape, summands: Iterable[Affine]) -> Affine:
        return Affine(shape, tuple(piece for summand in summands for piece in summand.pieces))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def linear(self) -> tuple[Linear, ...]:
        return tuple(p for p in self.pieces if isinstance(p, Linear))

    @property
    def offset(self) -> Affine:
        """The constant part."""
        return Affine(
            self.shape, tuple(p for p in self.pieces if isinstance(p, Filled | Scattered))
        )

    @property
    def leaves(self) -> frozenset[int]:
        return frozenset(piece.source.leaf for piece in self.linear)

    def on(self, leaf: int) -> Affine:
        """Return the part that is linear in ``leaf``."""
        return Affine(self.shape, tuple(p for p in self.linear if p.source.leaf == leaf))

    def without(self, *leaves: int) -> Affine:
        dropped = set(leaves)
        kept = (p for p in self.linear if p.source.leaf not in dropped)
        return Affine(self.shape, (*kept, *self.offset.pieces))

    def is_finite(self) -> bool:
        return all(all_finite(array) for piece in self.pieces for array in _numbers(piece))

    def __add__(self, other: Affine) -> Affine:
        return Affine(self.shape, self.pieces + other.pieces)

    def __sub__(self, other: Affine) -> Affine:
        return self + other.scaled(-1.0)

    def scaled(self, factor: float) -> Affine:
        def scale(piece: Piece) -> Piece:
            if isinstance(piece, Block | Filled):
                return replace(piece, scale=piece.scale * factor)
            return piece.take(EVERY, piece.out, factor)

        return Affine(self.shape, tuple(map(scale, self.pieces)) if factor else ())

    def select(
        self, shape: Shape, positions: Array, out: Array | None = None, weights: Values = 1.0
    ) -> Affine:
        """Return ``new`` with ``new.flat[out[k]] += weights[k] * self.flat[positions[k]]``."""
        target = np.arange(len(positions)) if out is None else out

        # With many pieces, the positions are sorted once, and each piece looks its items up.
        order = np.argsort(positions, kind="stable") if len(self.pieces) > _FEW_PIECES else None
        ordered = positions if order is None else positions[order]

        def pick(piece: Piece) -> Piece:
            if isinstance(piece, Block):
                rows = positions // piece.grid[1]  # Unlike divmod, this is vectorised.
                return piece.at(rows, positions - rows * piece.grid[1], target, weights)
            if isinstance(piece, Filled):
                values = _values_at(piece, self.shape, positions)
                picked = Scattered(target, values).take(EVERY, target, weights)
                return Filled(picked.values.reshape(shape)) if out is None else picked
            if np.array_equal(piece.out, positions) and is_increasing(positions):
                return piece.take(EVERY, target, weights)
            if order is None or len(piece.out) >= len(positions):
                item, slot = _items_at(piece.out, positions, self.size)
            else:
                starts = ordered.searchsorted(piece.out)
                item, place = spans(starts, ordered.searchsorted(piece.out, "right") - starts)
                by_slot = np.argsort(order[place], kind="stable")
                item, slot = item[by_slot], order[place[by_slot]]
            memory.require_entries(len(item) * len(piece.rows) / 8 if isinstance(piece, Mix) else 0)
            return piece.take(item, target[slot], take(weights, slot))

        return Affine(shape, tuple(map(pick, self.pieces)))

    def moved(self, shape: Shape, destination: Callable[[Array], Array]) -> Affine:
        """Return ``new`` with ``new.flat[destination(k)] += self.flat[k]`` for every k."""
        listed = (self._listed(piece) for piece in self.pieces)
        return Affine(
            shape,
            tuple(p.take(EVERY, destination(p.out.astype(np.int64, copy=False))) for p in listed),
        )

    def _listed(self, piece: Piece) -> Listing | Scattered:
        if isinstance(piece, Block):
            return piece.listed()
        if isinstance(piece, Filled):
            return Scattered(*Affine(self.shape, (piece,)).nonzeros())
        return piece

    def reshaped(self, shape: Shape) -> Affine:
        """Reshape in row-major order."""
        if shape == self.shape:
            return self

        def reshape(piece: Piece) -> Piece:
            if not isinstance(piece, Filled):
                return piece
            if piece.stored.size == 1:
                return Filled(piece.values.reshape((1,) * len(shape)))
            memory.require_entries(self.size / 8)
            return Filled(np.broadcast_to(piece.stored, self.shape).reshape(shape), piece.scale)

        return Affine(shape, tuple(map(reshape, self.pieces)))

    def flattened(self) -> Affine:
        return self.reshaped((self.size,))

    def transposed(self, axes: Shape | None = None) -> Affine:
        order = tuple(range(len(self.shape)))[::-1] if axes is None else axes
        shape = tuple(self.shape[axis] for axis in order)
        if list(order) == sorted(order):
            return self

        def destination(positions: Array) -> Array:
            if len(positions) == self.size:
                places = np.arange(self.size).reshape(shape).transpose(np.argsort(order))
                return np.asarray(places.ravel()[positions])
            index = np.unravel_index(positions, self.shape)
            return np.asarray(np.ravel_multi_index([index[axis] for axis in order], shape))

        def transpose(piece: Piece) -> Piece:
            if isinstance(piece, Filled):
                return Filled(piece.stored.transpose(order), piece.scale)
            if len(shape) == 2 and 1 in shape:
                return piece
            if isinstance(piece, Block) and piece.grid == self.shape:
                return piece.flipped()
            listed = self._listed(piece)
            return listed.take(EVERY, destination(listed.out))

        return Affine(shape, tuple(map(transpose, self.pieces)))

    def uniform(self) -> float | None:
        """Return the value of a constant that is stored as one number, or else None."""
        total = 0.0
        for piece in self.pieces:
            if isinstance(piece, Filled) and piece.stored.size == 1:
                total += piece.values.item()
            elif isinstance(piece, Scattered) and (self.size == 1 or not piece.out.size):
                total += piece.values.sum()
            else:
                return None
        return total

    def to_array(self) -> Array:
        """Return the constant part as an array, which the caller must not change."""
        memory.require_entries(self.size / 8)
        total: Array | None = None
        for piece in self.pieces:
            if isinstance(piece, Filled):
                values = piece.values
            elif isinstance(piece, Scattered):
                values = accumulate(piece.out, piece.values, self.size).reshape(self.shape)
            else:
                continue
            with np.errstate(invalid="ignore"):
                total = values if total is None else total + values
        return np.broadcast_to(0.0 if total is None else total, self.shape)

    def to_matrix(self) -> Matrix:
        """Return a two-dimensional constant, as a sparse matrix if it is stored sparsely."""
        if any(isinstance(piece, Filled) for piece in self.pieces):
            values = self.to_array()
            return values if values.flags.forc else np.array(values)
        positions, values = self.nonzeros()
        return sp.csr_array((values, np.divmod(positions, self.shape[1])), shape=self.shape)

    def nonzeros(self) -> tuple[Array, Array]:
        """Return the sorted positions and the values of the constant part's nonzero entries."""
        if any(isinstance(p, Filled) and p.stored.any() for p in self.pieces):
            memory.require_entries(self.size / 2)
            flat = self.to_array().ravel()
            positions = np.flatnonzero(flat != 0)  # NumPy finds truth values far sooner.
            return positions, flat[positions]
        sparse = [p for p in self.pieces if isinstance(p, Scattered)]
        positions = np.concatenate([np.zeros(0, np.int64), *(p.out for p in sparse)])
        values = np.concatenate([np.zeros(0), *(p.values for p in sparse)])
        if not is_increasing(positions):
            positions, slot = distinct(positions)
            values = accumulate(slot, values, len(positions))
        return (
            (positions, values) if values.all() else (positions[values != 0], values[values != 0])
        )

    def live(self) -> Array | None:
        """Return the sorted positions that depend on a leaf, or None if all of them do."""
        outs = [np.zeros(0, np.int64)]
        for piece in self.linear:
            if isinstance(piece, Block) or is_range(piece.out, self.size):
                return None
            outs.append(piece.out)
        positions = distinct(np.concatenate(outs))[0]
        return None if len(positions) == self.size else positions


def _items_at(out: Array, positions: Array, size: int) -> tuple[Array, Array]:
    """Return all pairs (item, k) with ``out[item] == positions[k]``, ordered by k."""
    if len(out) == size <= _TABLE_FACTOR * len(positions):
        item = np.full(size, -1)
        item[out] = np.arange(size)
        if item.min(initial=0) >= 0:
            return item[positions], np.arange(len(positions))
    if len(out) * len(positions) > _ALWAYS_FITS and not is_increasing(out):
        memory.require_entries(count_pairs(out, positions))
    return join(out, positions)


def _values_at(piece: Filled, shape: Shape, positions: Array) -> Array:
    if piece.stored.size == 1:
        return np.broadcast_to(piece.values.item(), positions.shape)
    if piece.stored.shape == shape and piece.stored.flags.c_contiguous:
        return weighted(piece.stored.ravel()[positions], piece.scale)
    return weighted(
        np.broadcast_to(piece.stored, shape)[np.unravel_index(positions, shape)], piece.scale
    )


def _numbers(piece: Piece) -> list[Array]:
    if isinstance(piece, Filled):
        return [piece.stored, np.array(piece.scale)]
    if isinstance(piece, Scattered):
        return [piece.values]
    if isinstance(piece, Chain):
        return _numbers(piece.outer) + _numbers(piece.inner)
    sides = [stored(side) for side in (piece.source.left, piece.source.right) if side is not None]
    if isinstance(piece, Block):
        return [*sides, np.array(piece.scale)]
    return [*sides, piece.weights if isinstance(piece, Gather) else piece.matrix]
