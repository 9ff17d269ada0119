"""A loss as the least cost of some new unknowns, with linear rows in simple cones."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from reductions.arrays import Array, Values

ZERO, NONNEG, ROTATED, COST = range(4)
"""The kinds of rows. A rotated cone holds (u, v, w) with u v >= |w|^2, and costs add up."""
ONE = -1
"""The source of an item that is a constant."""


class Items(NamedTuple):
    """Item k adds ``weights[k]`` times ``sources[k]`` to ``rows[k]`` among those of a ``kind``."""

    kind: int
    rows: Array
    sources: Array | int
    weights: Values


@dataclass(eq=False)
class ConicForm:
    """A source is one of the loss's ``size`` rows, or an unknown, which is numbered after them.

    Each unknown t costs half its entry of ``curvatures`` times t^2.
    """

    size: int
    items: list[Items] = field(default_factory=list)
    counts: list[int] = field(default_factory=lambda: [0, 0, 0, 1])
    lengths: list[int] = field(default_factory=list)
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

    def limit_norms(self, labels: Array, count: int, sources: Array | int, weights: Values) -> None:
        """Keep the norm of the first rows with each label within a weight times a source."""
        for rows in self.cones(labels, np.arange(len(labels)), count):
            self.add(ROTATED, rows, sources, weights)
