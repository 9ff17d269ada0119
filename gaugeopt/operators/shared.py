"""Sums of products with one variable, such as A X B + C X D, that share their large pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gaugeopt.kernels.products import matmul
from gaugeopt.operators.maps import Operator, Sandwich, Total, Whole
from gaugeopt.operators.matrices import Sum, between
from reductions.arrays import Array, Matrix

_Sides = Sequence[tuple[Matrix | None, Matrix | None, float]]


def _times(side: Matrix | None, block: Array) -> Array:
    return block if side is None else matmul(side, block)


def _flipped(side: Matrix | None) -> Matrix | None:
    return None if side is None else side.T


@dataclass(frozen=True, eq=False)
class _Spread:
    """The sum of scale left' ``core`` right' over the ``sides``. A product reads the core once."""

    shape: tuple[int, int]
    core: Array
    sides: _Sides

    @property
    def T(self) -> _Spread:
        sides = [(_flipped(right), _flipped(left), scale) for left, right, scale in self.sides]
        return _Spread(self.shape[::-1], self.core.T, sides)

    def __matmul__(self, block: Array) -> Array:
        carried = [scale * _times(_flipped(right), block) for _, right, scale in self.sides]
        images = np.hsplit(matmul(self.core, np.hstack(carried)), len(carried))
        pairs = zip(self.sides, images, strict=True)
        return np.asarray(sum(_times(_flipped(left), image) for (left, _, _), image in pairs))

    def toarray(self) -> Array:
        parts = (Sum(self.shape, [between(a, self.core, b)], scale) for a, b, scale in self.sides)
        return Sum(self.shape, list(parts)).toarray()


@dataclass(frozen=True, eq=False)
class Products(Total):
    """A `Total` of whole products, each upright and of the same ``grid``."""

    grid: tuple[int, int]
    sides: _Sides

    @staticmethod
    def of(parts: Sequence[Operator]) -> Products | None:
        wrapped = [p if isinstance(p, Sandwich) else Sandwich(None, p, None) for p in parts]
        grid, sides = wrapped[0].inner.shape, []
        for part in wrapped:
            if (
                not isinstance(whole := part.inner, Whole)
                or whole.transposed
                or whole.shape != grid
            ):
                return None
            sides.append((part.left, part.right, whole.scale))
        return Products(parts, grid, sides)

    def forward(self, U: Array, V: Array) -> Array:
        lefts = np.hstack([_times(left, U) for left, _, _ in self.sides])
        rights = np.hstack([scale * _times(_flipped(right), V) for _, right, scale in self.sides])
        return matmul(lefts, rights.T).ravel()

    def adjoint(self, y: Array) -> Matrix:
        return _Spread(self.shape, y.reshape(self.grid), self.sides)
