"""Columns that are nearly parallel, as a timestamp is to an intercept.

A gradient can vanish along both to many digits, and still be large along their difference.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reductions.arrays import Array

_PROBES = 4
_NEAR, _SAME = 1e-4, 1e-14
"""Unit columns this close are twins. Closer still, they differ by rounding alone."""


@dataclass(frozen=True, eq=False)
class Twins:
    """Pairs of columns. ``scale`` makes them unit vectors that are ``distances`` apart."""

    first: Array
    second: Array
    scale: Array
    distances: Array

    @staticmethod
    def of(adjoint: Callable[[Array], Array], rows: int, norms: Array) -> "Twins":
        """Find the pairs among the columns of a map, by their products with random vectors."""
        rng = np.random.default_rng(0)
        marks = np.array([adjoint(rng.standard_normal(rows)) for _ in range(_PROBES)])
        scale = np.sign(marks[0]) / np.where(norms > 0, norms, np.inf)
        marks *= scale
        order = np.argsort(marks[0])
        distances = np.linalg.norm(np.diff(marks[:, order]), axis=0) / _PROBES**0.5
        near = (distances > _SAME) & (distances < _NEAR)
        return Twins(order[:-1][near], order[1:][near], scale, distances[near])

    def error(self, gradient: Array, sizes: Array) -> float:
        """Return the largest gradient along a difference, given the size of each entry's terms."""
        if not len(self.distances):
            return 0.0
        scaled, size = self.scale * gradient, np.abs(self.scale * sizes)[self.first]
        along = np.abs(scaled[self.first] - scaled[self.second])
        return float((along / (self.distances * np.where(size > 0, size, np.inf))).max())
