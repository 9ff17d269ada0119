"""Cone programs: minimise c'v, where M v + q = 0 and each entry of v is free or in a cone.

With multipliers y, the dual slack z = c + M'y is in the cones, and is zero at the free entries.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reductions.arrays import Array, Matrix, Values


class Triangle(NamedTuple):
    """A symmetric matrix as the vector of its upper entries, each times one of ``weights``.

    That keeps inner products. ``places`` holds every entry's position in the vector.
    """

    rows: Array
    cols: Array
    weights: Array
    places: Array

    def packed(self, matrices: Array) -> Array:
        return np.asarray(matrices[..., self.rows, self.cols] * self.weights)

    def unpacked(self, vectors: Array) -> Array:
        return np.asarray((vectors / self.weights).take(self.places, axis=-1))


@functools.lru_cache(maxsize=8)
def triangle(order: int) -> Triangle:
    rows, cols = np.triu_indices(order)
    places = np.empty((order, order), np.intp)
    places[rows, cols] = places[cols, rows] = np.arange(len(rows))
    return Triangle(rows, cols, np.where(rows == cols, 1.0, math.sqrt(2)), places)


@dataclass(frozen=True, eq=False)
class Cones:
    """Second-order cones of these ``lengths``, and then PSD cones as (order, count), end to end.

    A second-order cone's first entry bounds the norm of its others, so a length of one is a sign.
    """

    lengths: Array
    stacks: tuple[tuple[int, int], ...]

    @property
    def sizes(self) -> Array:
        """The number of entries in each cone."""
        own = ([order * (order + 1) // 2] * count for order, count in self.stacks)
        return np.concatenate([self.lengths, *own]).astype(int)

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @property
    def identity(self) -> Array:
        """The point in the middle of the cones."""
        heads = np.zeros(int(self.lengths.sum()))
        heads[np.cumsum(self.lengths) - self.lengths] = 1.0
        own = (np.tile(triangle(n).packed(np.eye(n)), count) for n, count in self.stacks)
        return np.concatenate([heads, *own])

    def pooled(self, squares: Array) -> Array:
        """Turn squared sizes into positive ones that a congruence, or a multiple, can take out."""
        lengths, start = self.lengths, int(self.lengths.sum())
        sums = np.add.reduceat(squares[:start], np.cumsum(lengths) - lengths)
        parts = [np.repeat(np.where(sums > 0, sums, 1.0), lengths)]
        for order, count in self.stacks:
            own = triangle(order)
            span = slice(start, start := start + count * len(own.rows))
            sums = own.unpacked(squares[span].reshape(count, -1) / own.weights).sum(axis=2)
            roots = np.sqrt(np.where(sums > 0, sums, 1.0))
            parts.append((roots[:, own.rows] * roots[:, own.cols]).ravel())
        return np.concatenate(parts)


class Pair(NamedTuple):
    """A point v, with multipliers y and a dual slack z for the entries in cones."""

    v: Array
    y: Array
    z: Array


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """The entries in ``cones`` come first, and the others are free."""

    c: Array
    M: sp.csr_array
    q: Array
    cones: Cones

    @property
    def free_count(self) -> int:
        return len(self.c) - self.cones.size

    def dual(self) -> ConeProgram:
        """Return the program in v = (z, y), whose pairs `from_dual` takes."""
        slack = -sp.eye_array(len(self.c), self.cones.size, format="csr")
        M = sp.hstack([slack, self.M.T], format="csr")
        return ConeProgram(
            np.concatenate([np.zeros(self.cones.size), -self.q]), M, self.c, self.cones
        )

    def from_dual(self, pair: Pair) -> Pair:
        size = self.cones.size
        return Pair(np.concatenate([pair.z, -pair.y[size:]]), pair.v[size:], pair.v[:size])


class Builder:
    """Collects a cone program. A linear map of its entries is a sparse matrix, as wide as any."""

    def __init__(self) -> None:
        self._free: list[Array] = []
        self._pointed: list[Array] = []
        self._lengths: list[Array] = []
        self._stacks: dict[int, list[Array]] = defaultdict(list)
        self._rows: list[Matrix] = []
        self._constants: list[Array] = []
        self._costs: list[Matrix] = []
        self.width = self.height = 0

    def _entries(self, units: Array, kind: list[Array]) -> sp.csr_array:
        """Return the map that reads new entries. The program has each over its unit."""
        kind.append(index := self.width + np.arange(len(units)))
        self.width += len(units)
        layout = units, index, np.arange(len(units) + 1)
        return sp.csr_array(layout, shape=(len(units), self.width))

    def free(self, units: Array) -> sp.csr_array:
        return self._entries(units, self._free)

    def second_order(self, lengths: Array, units: Values) -> tuple[sp.csr_array, sp.csr_array]:
        """Add cones with this many entries under each norm. Return the bounds, and those."""
        self._lengths.append(lengths + 1)
        whole = self._entries(
            np.repeat(np.broadcast_to(units, len(lengths)), lengths + 1), self._pointed
        )
        is_bound = np.zeros(whole.shape[0], bool)
        is_bound[np.cumsum(lengths + 1) - lengths - 1] = True
        return whole[is_bound], whole[~is_bound]

    def nonnegative(self, units: Array) -> sp.csr_array:
        return self.second_order(np.zeros(len(units), int), units)[0]

    def semidefinite(self, order: int, count: int, units: Values) -> sp.csr_array:
        """Add PSD matrices. Return the map to their entries, row by row."""
        own = triangle(order)
        size = len(own.rows)
        packed = self._entries(
            (np.broadcast_to(units, count)[:, None] / own.weights).ravel(), self._stacks[order]
        )
        return packed[(size * np.arange(count)[:, None] + own.places.ravel()).ravel()]

    def total(self, *maps: Matrix) -> sp.csr_array:
        """Add up maps that were made at different times."""
        first, *others = map(self._widened, maps)
        return sum(others, first)

    def _widened(self, matrix: Matrix) -> sp.csr_array:
        own = sp.csr_array(matrix)
        return sp.csr_array((own.data, own.indices, own.indptr), shape=(own.shape[0], self.width))

    def require(self, rows: Matrix, constants: Values) -> slice:
        """Require ``rows @ v + constants = 0``, and return where the multipliers are."""
        self._rows.append(rows)
        self._constants.append(np.broadcast_to(constants, rows.shape[0]))
        self.height += rows.shape[0]
        return slice(self.height - rows.shape[0], self.height)

    def pay(self, prices: Values, rows: Matrix) -> None:
        self._costs.append(sp.csr_array(np.broadcast_to(prices, (1, rows.shape[0]))) @ rows)

    def finished(self) -> tuple[ConeProgram, Array]:
        """Return the program, and the place in it of each entry that the maps read."""
        self.pay(1.0, self.nonnegative(np.ones(1)))  # A solver wants a cone, and this one is idle.
        self.require(sp.csr_array((0, 0)), 0.0)
        stacks = {order: np.concatenate(parts) for order, parts in self._stacks.items()}
        order = np.concatenate([*self._pointed, *stacks.values(), *self._free])
        counts = tuple((n, 2 * len(own) // (n * (n + 1))) for n, own in stacks.items())
        M = sp.vstack(list(map(self._widened, self._rows)), format="csr")[:, order]
        M.eliminate_zeros()
        c, q = self.total(*self._costs).toarray()[0, order], np.concatenate(self._constants)
        return ConeProgram(c, M, q, Cones(np.concatenate(self._lengths), counts)), np.argsort(order)
