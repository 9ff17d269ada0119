"""A better basis for the variables that move a whole submatrix from one block to another.

Such are the overlaps of a split matrix. Near a solution of low rank, their part of the Schur
complement has eigenvalues from mu to 1 / mu, and rounding would wipe out the small ones. In the
eigenvectors of Y on each overlap, those sizes lie on the diagonal, where they do no harm.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gaugeopt.checker.maps import spans_of
from gaugeopt.conic.interior.cones import Matrices
from gaugeopt.conic.interior.schur import Items
from gaugeopt.kernels import blocks
from gaugeopt.kernels.products import matmul
from reductions.arrays import Array
from reductions.losses.domains import slots, triangle


class _End(NamedTuple):
    """In a ``block``, an overlap's matrix is multiplied by ``units`` on both sides, and a sign."""

    block: int
    rows: Array
    units: Array
    sign: float


class _Overlap(NamedTuple):
    """Its matrix has the upper entries ``weights`` times the ``variables``."""

    variables: Array
    weights: Array
    ends: tuple[_End, _End]


def overlaps_in(items: Items, may_turn: Array) -> Iterator[_Overlap]:
    """Yield those whose variables are all marked."""
    is_double = may_turn & (np.bincount(items.variables, minlength=len(may_turn)) == 2)
    items = items.at(is_double[items.variables])
    items = items.at(np.lexsort((items.blocks, items.variables)))
    sides = items.at(slice(0, None, 2)), items.at(slice(1, None, 2))
    order = np.lexsort((sides[0].cols, sides[0].rows, sides[1].blocks, sides[0].blocks))
    pairs = np.column_stack([own.blocks[order] for own in sides])
    for start, stop in pairwise(
        np.flatnonzero(np.diff(pairs, axis=0, prepend=-1, append=-1).any(axis=1))
    ):
        ends, weights = [], []
        for own in (side.at(order[start:stop]) for side in sides):
            diagonal = own.at(own.rows == own.cols)
            (a, b, _), units = triangle(len(diagonal.rows)), np.sqrt(np.abs(diagonal.weights))
            if len(units) > 1 and np.array_equal(
                [own.rows, own.cols], [diagonal.rows[a], diagonal.rows[b]]
            ):
                ends.append(_End(own.blocks[0], diagonal.rows, units, np.sign(own.weights[0])))
                weights.append(ends[-1].sign * own.weights / units[a] / units[b])
        if (
            len(ends) == 2
            and ends[0].block != ends[1].block
            and np.allclose(weights[0], weights[1], atol=0.0)
        ):
            yield _Overlap(sides[0].variables[order[start:stop]], weights[0], (ends[0], ends[1]))


class Turned:
    """The cone's Y and Z, bordered by a row for each eigenvector, and the ``items`` in those."""

    def __init__(self, cone: Matrices, items: Items, overlaps: list[_Overlap]) -> None:
        self._cone, self._overlaps, orders = cone, overlaps, cone.layout[1].copy()
        self._variables = np.concatenate([own.variables for own in overlaps])
        parts = [items.at(~np.isin(items.variables, self._variables))]
        for variables, _, ends in overlaps:
            for block, rows, _, sign in ends:
                a, b = (orders[block] + index for index in triangle(len(rows))[:2])
                parts.append(Items(np.full(len(a), block), a, b, variables, np.full(len(a), sign)))
                orders[block] += len(rows)
        self.items = Items(*map(np.concatenate, zip(*parts, strict=True)))
        self.layout = np.append(0, np.cumsum(orders**2)), orders
        sizes = np.array([len(own.ends[0].rows) for own in overlaps])
        self._small = np.append(0, np.cumsum(sizes**2)), sizes
        spans = spans_of([len(own.variables) for own in overlaps])
        self._slots = np.concatenate(
            [own.start + slots(n).ravel() for own, n in zip(spans, sizes, strict=True)]
        )
        self._copies = np.bincount(self._slots)
        self._weights = np.concatenate([own.weights for own in overlaps])
        self.Y, self.Z = np.empty((2, self.layout[0][-1]))
        self._bases = np.empty((2, self._small[0][-1]))

    def follow(self) -> None:
        """Take the eigenvectors at the cone's point."""
        cone = self._cone
        borders: list[list[Array]] = [[] for _ in cone.layout[1]]
        for k, overlap in enumerate(self._overlaps):
            block, rows, units, _ = overlap.ends[0]
            own = _matrix(cone.layout, cone.Y, block)[np.ix_(rows, rows)]
            Q = np.linalg.eigh(own * units * units[:, None])[1]
            for bases, own in zip(self._bases, (Q, Q.T), strict=True):
                _matrix(self._small, bases, k)[:] = own
            for block, rows, units, _ in overlap.ends:
                borders[block].append(np.zeros((len(rows), cone.layout[1][block])))
                borders[block][-1][:, rows] = Q.T * units
        for block, (order, border) in enumerate(zip(cone.layout[1], borders, strict=True)):
            D = np.vstack([np.zeros((0, order)), *border])
            for given, bordered in ((cone.Y, self.Y), (cone.Z, self.Z)):
                own, out = _matrix(cone.layout, given, block), _matrix(self.layout, bordered, block)
                out[:order, :order], out[order:, :order] = own, (edge := matmul(D, own))
                out[:order, order:], out[order:, order:] = edge.T, matmul(edge, D.T)

    def _congruent(self, entries: Array, left: Array, right: Array) -> Array:
        once, twice = np.empty((2, len(self._slots)))
        blocks.multiply(*self._small, left, entries[self._slots], 0.0, once, 0, 1)
        blocks.multiply(*self._small, once, right, 0.0, twice, 0, 1)
        return np.bincount(self._slots, twice)

    def into(self, residual: Array) -> Array:
        """Apply the adjoint of `out_of`."""
        residual, own = residual.copy(), residual[self._variables] / self._weights / self._copies
        residual[self._variables] = self._congruent(own, self._bases[1], self._bases[0])
        return residual

    def out_of(self, step: Array) -> Array:
        """Return a step in the given variables."""
        own = self._congruent(step[self._variables], self._bases[0], self._bases[1])
        step[self._variables] = own / self._copies / self._weights
        return step


def _matrix(layout: tuple[Array, Array], vector: Array, k: int) -> Array:
    return vector[layout[0][k] : layout[0][k + 1]].reshape(layout[1][k], -1)
