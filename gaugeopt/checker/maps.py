"""Linear maps, which also give the size of their terms before those cancel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.rounding import sums
from reductions.arrays import Array

_MANY = 20_000
"""From this many entries on, SciPy's products repay the cost of building its matrix."""
_SHORT = 4
"""A sum of so many terms rounds no more than they do."""

Product = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Operator:
    """A part of a map that is too large to list. ``absolute`` has its coefficients' sizes."""

    rows: slice
    cols: slice
    apply: Product
    adjoint: Product
    absolute: Callable[[], tuple[Product, Product]]

    @property
    def T(self) -> Operator:
        flipped = lambda: self.absolute()[::-1]  # noqa: E731
        return Operator(self.cols, self.rows, self.adjoint, self.apply, flipped)


@dataclass(frozen=True, eq=False)
class Map:
    """A matrix with the entries ``values`` at (``rows``, ``cols``), plus any ``operators``."""

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int]
    operators: tuple[Operator, ...] = ()

    @staticmethod
    def of(matrix: Any) -> Map:
        own = matrix.tocsr()
        rows = np.repeat(np.arange(own.shape[0]), np.diff(own.indptr))
        return Map(rows, own.indices.astype(int), own.data, own.shape)

    @staticmethod
    def diagonal(values: Array) -> Map:
        return Map(index := np.arange(len(values)), index, values, (len(values), len(values)))

    @staticmethod
    def placed(parts: Sequence[tuple[int, int, Map]], shape: tuple[int, int]) -> Map:
        """Add up maps, each moved down and to the right."""
        if len(parts) == 1 and parts[0][:2] == (0, 0):
            return replace(parts[0][2], shape=shape)
        none = np.zeros(0, int)
        return Map(
            np.concatenate([none, *(part.rows + row for row, _, part in parts)]),
            np.concatenate([none, *(part.cols + col for _, col, part in parts)]),
            np.concatenate([1.0 * none, *(part.values for _, _, part in parts)]),
            shape,
            tuple(
                replace(own, rows=shifted(own.rows, row), cols=shifted(own.cols, col))
                for row, col, part in parts
                for own in part.operators
            ),
        )

    @property
    def T(self) -> Map:
        operators = tuple(own.T for own in self.operators)
        return Map(self.cols, self.rows, self.values, (self.shape[1], self.shape[0]), operators)

    @cached_property
    def absolute(self) -> Map:
        operators = (Operator(o.rows, o.cols, *o.absolute(), o.absolute) for o in self.operators)
        return replace(self, values=np.abs(self.values), operators=tuple(operators))

    @cached_property
    def _listing(self) -> Any:
        return sp.coo_array((self.values, (self.rows, self.cols)), self.shape)

    def __matmul__(self, x: Array) -> Array:
        if len(self.values) > _MANY:
            return self._with_operators(self._listing @ x, x)
        return self._with_operators(
            np.bincount(self.rows, self.values * x[self.cols], self.shape[0]), x
        )

    def adjoint(self, y: Array) -> Array:
        if len(self.values) > _MANY:
            total = self._listing.T @ y
        else:
            total = np.bincount(self.cols, self.values * y[self.rows], self.shape[1]).astype(float)
        for own in self.operators:
            total[own.cols] += own.adjoint(y[own.rows])
        return np.asarray(total)

    @cached_property
    def _longest(self) -> int:
        return int(np.bincount(self.rows).max(initial=0))

    def accurately(self, x: Array, sizes: Array) -> Array:
        """Return the product without the error of long sums. ``sizes`` bound its rows' terms."""
        if self._longest <= _SHORT:
            return self @ x
        return self._with_operators(sums(self.rows, self.values * x[self.cols], sizes), x)

    def _with_operators(self, total: Array, x: Array) -> Array:
        total = total.astype(float, copy=False)
        for own in self.operators:
            total[own.rows] += own.apply(x[own.cols])
        return total


def shifted(span: slice, start: int) -> slice:
    return slice(span.start + start, span.stop + start)


def spans_of(lengths: Sequence[int], start: int = 0) -> list[slice]:
    """Lay parts of these lengths end to end."""
    ends = np.cumsum([start, *lengths]).tolist()
    return list(map(slice, ends, ends[1:]))
