"""Cone programs: minimise c'v, where M v + q = 0 and each entry of v is free or in a cone.

With multipliers y, the dual slack z = c + M'y is in the cones, and is zero at the free entries.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reductions.arrays import Array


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
class ProductCone:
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


class PrimalDual(NamedTuple):
    """A point v, with multipliers y and a dual slack z for the entries in cones."""

    v: Array
    y: Array
    z: Array


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The entries in ``cones`` come first, and the others are free."""

    c: Array
    M: sp.csr_array
    q: Array
    cones: ProductCone

    @property
    def free_count(self) -> int:
        return len(self.c) - self.cones.size

    def dual(self) -> StandardForm:
        """Return the program in v = (z, y), whose pairs `from_dual` takes."""
        slack = -sp.eye_array(len(self.c), self.cones.size, format="csr")
        M = sp.hstack([slack, self.M.T], format="csr")
        return StandardForm(
            np.concatenate([np.zeros(self.cones.size), -self.q]), M, self.c, self.cones
        )

    def from_dual(self, pair: PrimalDual) -> PrimalDual:
        size = self.cones.size
        return PrimalDual(np.concatenate([pair.z, -pair.y[size:]]), pair.v[size:], pair.v[:size])
