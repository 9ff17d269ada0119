"""Maps that rearrange a matrix's entries, or pass them on to a second map."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gaugeopt.kernels.linear import accumulated, taken
from gaugeopt.operators.maps import Curvature, Operator, Whole
from gaugeopt.operators.matrices import formed
from reductions.affine.pieces import weighted
from reductions.arrays import Array, Matrix, Shape, Values


@dataclass(frozen=True, eq=False)
class Permuted:
    """``whole(X).reshape(lengths).transpose(axes)``, row by row: an unfolding of a tensor."""

    whole: Whole
    lengths: Shape
    axes: Shape

    @staticmethod
    def reading(whole: Whole, cells: Array) -> Permuted | None:
        """Return the map whose rows are ``whole(X)[cells]``, if a permutation of axes does that."""
        strides: list[int] = []
        lengths: list[int] = []
        step = 1
        while step < len(cells) == whole.rows:
            along = cells[::step]
            is_off = along != along[1] * np.arange(len(along))
            length = int(is_off.argmax()) if is_off.any() else len(along)
            if length < 2:
                return None
            strides, lengths, step = [along[1], *strides], [length, *lengths], step * length
        if not lengths or math.prod(lengths) != whole.rows:
            return None
        order = np.argsort(strides)[::-1]
        found = Permuted(whole, tuple(lengths[k] for k in order), tuple(np.argsort(order).tolist()))
        return found if np.array_equal(found.moved(np.arange(whole.rows)), cells) else None

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def rows(self) -> int:
        return self.whole.rows

    def moved(self, entries: Array) -> Array:
        """Put one number for each entry of X in the order of the rows."""
        return entries.reshape(self.lengths).transpose(self.axes).ravel()

    def _restored(self, rows: Array) -> Array:
        tensor = rows.reshape([self.lengths[axis] for axis in self.axes])
        return tensor.transpose(np.argsort(self.axes)).ravel()

    def forward(self, U: Array, V: Array) -> Array:
        return self.moved(self.whole.forward(U, V))

    def apply(self, X: Array) -> Array:
        return self.moved(self.whole.apply(X))

    def adjoint(self, y: Array) -> Matrix:
        return self.whole.adjoint(self._restored(y))

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        return self.whole.curvature(self._restored(h) if np.ndim(h) else h, U, V)

    @property
    def squared(self) -> Permuted:
        return replace(self, whole=self.whole.squared)


@dataclass(frozen=True, eq=False)
class Picked:
    """``weights * inner(X)[index]``: sampled entries, in any order."""

    inner: Operator
    index: Array
    weights: Values = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def rows(self) -> int:
        return len(self.index)

    def _returned(self, y: Array) -> Array:
        return accumulated(self.index, weighted(y, self.weights), self.inner.rows)

    def forward(self, U: Array, V: Array) -> Array:
        return weighted(taken(self.inner.forward(U, V), self.index), self.weights)

    def apply(self, X: Array) -> Array:
        return weighted(taken(self.inner.apply(X), self.index), self.weights)

    def adjoint(self, y: Array) -> Matrix:
        return self.inner.adjoint(self._returned(y))

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        return self.inner.curvature(self.squared._returned(np.full(self.rows, h)), U, V)

    @cached_property
    def squared(self) -> Picked:
        return Picked(self.inner.squared, self.index, self.weights**2)


@dataclass(frozen=True, eq=False)
class Composed:
    """``outer(inner(X))``, where the rows of ``inner`` fill a dense matrix."""

    outer: Operator
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def rows(self) -> int:
        return self.outer.rows

    def forward(self, U: Array, V: Array) -> Array:
        return self.outer.apply(self.inner.forward(U, V).reshape(self.outer.shape))

    def apply(self, X: Array) -> Array:
        return self.outer.apply(self.inner.apply(X).reshape(self.outer.shape))

    def adjoint(self, y: Array) -> Matrix:
        return self.inner.adjoint(formed(self.outer.adjoint(y)).ravel())

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        between = formed(self.squared.outer.adjoint(np.full(self.rows, h)))
        return self.inner.curvature(between.ravel(), U, V)

    @cached_property
    def squared(self) -> Composed:
        return Composed(self.outer.squared, self.inner.squared)
