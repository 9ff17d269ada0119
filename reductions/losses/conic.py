"""A loss as the least cost of some new unknowns, with linear rows in simple cones."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reductions.arrays import Array, Values
from reductions.losses.domains import slots

if TYPE_CHECKING:
    from reductions.losses.smooth_spectra import Smooth

ZERO, NONNEG, ROTATED, SEMIDEFINITE, KEPT, COST = range(6)
"""The kinds of rows. A rotated cone holds (u, v, w) with u v >= |w|^2, and costs add up."""
ONE = -1
"""The source of an item that is a constant."""


class Items(NamedTuple):
    """Item k adds ``weights[k]`` times ``sources[k]`` to ``rows[k]`` among those of a ``kind``."""

    kind: int
    rows: Array
    sources: Array | int
    weights: Values


class Kept(NamedTuple):
    """A loss that stays as it is, on packed rows. If it ``is_limited``, one more row bounds it."""

    loss: "Smooth"
    is_limited: bool = False

    @property
    def length(self) -> int:
        return self.loss.count * self.loss.order * (self.loss.order + 1) // 2 + self.is_limited


@dataclass(eq=False)
class ConicForm:
    """A source is one of the loss's ``size`` rows, or an unknown, which is numbered after them.

    Each unknown t costs half its entry of ``curvatures`` times t^2.
    """

    size: int
    items: list[Items] = field(default_factory=list)
    counts: list[int] = field(default_factory=lambda: [0] * COST + [1])
    lengths: list[int] = field(default_factory=list)
    orders: list[int] = field(default_factory=list)
    kept: list[Kept] = field(default_factory=list)
    curvatures: Array = field(default_factory=lambda: np.zeros(0))

    def unknowns(self, count: int, curvatures: Values = 0.0) -> Array:
        first = self.size + len(self.curvatures)
        self.curvatures = np.append(self.curvatures, np.zeros(count) + curvatures)
        return first + np.arange(count)

    def rows(self, kind: int, count: int) -> Array:
        self.counts[kind] += count
        return np.arange(self.counts[kind] - count, self.counts[kind])

    def add(self, kind: int, rows: Array, sources: Array | int, weights: Values = 1.0) -> None:
        if len(rows):
            self.items.append(Items(kind, rows, sources, weights))

    def pay(self, sources: Array, prices: Values) -> None:
        self.add(COST, 0 * sources, sources, prices)

    def cones(self, labels: Array, sources: Array, count: int) -> tuple[Array, Array]:
        """Add rotated cones with these sources as w, by their labels. Return the rows u and v."""
        lengths, order = np.bincount(labels, minlength=count) + 2, np.argsort(labels, kind="stable")
        rows, heads = self.rows(ROTATED, int(lengths.sum())), np.cumsum(lengths) - lengths
        self.lengths += lengths.tolist()
        self.add(ROTATED, rows[np.arange(len(order)) + 2 * labels[order] + 2], sources[order])
        return rows[heads], rows[heads + 1]

    def matrix(self, order: int, kind: int = SEMIDEFINITE) -> Array:
        """Add a packed symmetric matrix, and return the row of each entry."""
        self.orders += [order] * (kind == SEMIDEFINITE)
        return np.asarray(self.rows(kind, order * (order + 1) // 2)[slots(order)])

    def add_entries(
        self, kind: int, matrix: Array, i: Array, j: Array, sources: Array, weight: float
    ) -> None:
        """Add the symmetric part of what has a weight times each source at (i, j)."""
        self.add(kind, matrix[i, j], sources, weight * np.where(i == j, 1.0, 0.5**0.5))

    def keeping(self, loss: "Smooth") -> "ConicForm":
        i, j = np.divmod(cells := np.arange(loss.order**2), loss.order)
        for k in range(loss.count):
            self.add_entries(KEPT, self.matrix(loss.order, KEPT), i, j, k * len(cells) + cells, 1.0)
        self.kept = [Kept(loss)]
        return self

    def limited(self, level: int) -> "ConicForm":
        """Keep the loss at most a source, and pay nothing for it."""
        kind = KEPT if self.kept else NONNEG
        row, costs = self.rows(kind, 1), [own for own in self.items if own.kind == COST]
        self.items = [own for own in self.items if own.kind != COST]
        self.items += [Items(kind, row + rows, at, -weights) for _, rows, at, weights in costs]
        self.add(kind, row, level)
        self.kept = [own._replace(is_limited=True) for own in self.kept]
        return self

    def limit_norms(self, labels: Array, count: int, sources: Array | int, weights: Values) -> None:
        """Keep the norm of the first rows with each label within a weight times a source."""
        for rows in self.cones(labels, np.arange(len(labels)), count):
            self.add(ROTATED, rows, sources, weights)
