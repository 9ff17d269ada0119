"""Linear maps of one flat vector, which holds each block's entries and then the free variables."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.kernels.deferred import copies
from gaugeopt.kernels.pattern import parameter
from gaugeopt.operators.explicit import explicit, explicit_size
from gaugeopt.operators.maps import FreeMap, Operator, Whole
from gaugeopt.operators.matrices import formed
from reductions.arrays import Array, Matrix, Values, collapsed

_FEW = 8
"""With up to so many coefficients in a row, one sparse product beats a chain of maps."""

_AGREEMENT = 1e-12
"""A map is taken to pick entries if it does so to this precision at a random point."""


@dataclass(frozen=True, eq=False)
class Picks:
    """Row i is ``weights[i] * x[cells[i]]``."""

    cells: Array
    weights: Values = 1.0

    @staticmethod
    def of_span(start: int, stop: int, weight: float = 1.0) -> "Picks":
        return Picks(np.arange(start, stop, dtype=np.uint32), weight)

    @property
    def rows(self) -> int:
        return len(self.cells)

    def apply(self, x: Array) -> Array:
        rows = np.empty(self.rows)
        copies.pick(self.cells, parameter(self.weights), x, rows)
        return rows

    def collect(self, y: Values, total: Array, factors: Values = 1.0) -> None:
        """Add the adjoint at ``factors * y`` to a total."""
        rows = y if np.ndim(y) else np.full(self.rows, y)
        copies.collect(self.cells, parameter(self.weights), parameter(factors), rows, total)

    @cached_property
    def squared(self) -> "Picks":
        return Picks(self.cells, self.weights**2)

    def explicit(self, length: int) -> Matrix:
        layout = np.full(self.rows, self.weights), self.cells, np.arange(self.rows + 1)
        return sp.csr_array(layout, shape=(self.rows, length))


@dataclass(frozen=True, eq=False)
class Mixes:
    """``operator`` of the first ``split`` entries, plus ``free`` of the others."""

    operator: Operator | None
    free: FreeMap | None
    rows: int
    split: int

    @cached_property
    def _listed(self) -> tuple[Matrix, Matrix] | None:
        """The matrix and its transpose, if each row reads only a few entries."""
        A = self.operator
        if self.free or not A or explicit_size(A) > _FEW * self.rows:
            return None
        matrix = sp.csr_array(explicit(A, sparse=True))
        return matrix, sp.csr_array(matrix.T)

    def apply(self, x: Array) -> Array:
        if self._listed:
            return np.asarray(self._listed[0] @ x[: self.split])
        A, B = self.operator, self.free
        rows = A.apply(x[: self.split].reshape(A.shape)) if A else np.zeros(self.rows)
        return rows + B.apply(x[self.split :]) if B else rows

    def collect(self, y: Values, total: Array, factors: Values = 1.0) -> None:
        """Add the adjoint at ``factors * y`` to a total."""
        y = np.multiply(y, factors, out=np.empty(self.rows))
        if self._listed:
            total[: self.split] += self._listed[1] @ y
        elif A := self.operator:
            own = total[: self.split].reshape(A.shape)
            own += formed(A.adjoint(y))
        if self.free:
            total[self.split :] += self.free.adjoint(y)

    @cached_property
    def squared(self) -> "Mixes":
        A, B = self.operator, self.free
        return Mixes(A.squared if A else None, B.squared if B else None, self.rows, self.split)

    def explicit(self, length: int) -> Matrix:
        sides = (self.operator, self.split), (self.free, length - self.split)
        parts = [explicit(A) if A else sp.csr_array((self.rows, width)) for A, width in sides]
        return sp.hstack(list(map(sp.csr_array, parts)), format="csr")


Map = Picks | Mixes


def simplest(mixes: Mixes, length: int) -> Map:
    """Return the map as `Picks`, if each of its rows reads at most one entry."""
    if not length:
        return mixes
    A = mixes.operator
    if isinstance(A, Whole) and not (A.transposed or mixes.free):
        return Picks.of_span(0, math.prod(A.shape), A.scale)
    weights, probe = mixes.apply(np.ones(length)), np.random.default_rng(0).random(length)
    places = mixes.apply(np.arange(length, dtype=float)) / np.where(weights, weights, np.inf)
    picks = Picks(np.rint(places).clip(0, length - 1).astype(np.uint32), collapsed(weights))
    found = picks.apply(probe)
    return (
        picks if (np.abs(mixes.apply(probe) - found) <= _AGREEMENT * np.abs(found)).all() else mixes
    )
