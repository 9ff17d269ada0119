"""Several variables as one: their entries lie in one column, block after block.

Each class here keeps the blocks apart, so that the column itself is formed only when asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gaugeopt.operators.maps import Curvature, Operator, Whole
from gaugeopt.operators.matrices import Sum, formed
from reductions.arrays import Array, Matrix, Values

Shapes = tuple[tuple[int, int], ...]


class Stacked:
    """Something that has a part for each block."""

    blocks: tuple[Any, ...]


def each(thing: Any) -> tuple[Any, ...]:
    """Return the part for each block. What is not `Stacked` has one block."""
    return thing.blocks if isinstance(thing, Stacked) else (thing,)


def column_shape(shapes: Shapes) -> tuple[int, int]:
    return sum(m * n for m, n in shapes), 1


def unstacked(column: Array, shapes: Shapes) -> list[Array]:
    """Return each block's matrix."""
    parts = np.split(np.ravel(column), np.cumsum([m * n for m, n in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@dataclass(frozen=True, eq=False)
class Matrices(Stacked):
    """A matrix for each block. ``shifts`` are taken off the values of each block's atoms."""

    blocks: tuple[Matrix, ...]
    shifts: Values = 0.0

    @staticmethod
    def total(shapes: Shapes, summands: Sequence[Matrices]) -> Matrices:
        by_block = ([s.blocks[j] for s in summands] for j in range(len(shapes)))
        used = ([M for M in own if not isinstance(M, Sum) or M.parts] for own in by_block)
        pairs = zip(shapes, used, strict=True)
        return Matrices(tuple(own[0] if len(own) == 1 else Sum(shape, own) for shape, own in pairs))

    def toarray(self) -> Array:
        return np.concatenate([formed(block).ravel() for block in self.blocks])[:, None]


@dataclass(frozen=True, eq=False)
class Blockwise(Stacked):
    """The sum of a map of each block, where None reads nothing."""

    blocks: tuple[Operator | None, ...]
    shapes: Shapes

    @property
    def shape(self) -> tuple[int, int]:
        return column_shape(self.shapes)

    @cached_property
    def used(self) -> list[tuple[int, Operator]]:
        return [(j, block) for j, block in enumerate(self.blocks) if block]

    @property
    def rows(self) -> int:
        return self.used[0][1].rows

    def forward(self, U: Array, V: Array) -> Array:
        return self.apply(U @ V.T)

    def apply(self, X: Array) -> Array:
        matrices = unstacked(X, self.shapes)
        return np.asarray(sum(block.apply(matrices[j]) for j, block in self.used))

    def adjoint(self, y: Array) -> Matrices:
        pairs = zip(self.blocks, self.shapes, strict=True)
        return Matrices(tuple(A.adjoint(y) if A else Sum(shape, []) for A, shape in pairs))

    def curvature(self, h: Values, U: Array, V: Array) -> Curvature:
        weights = formed(self.squared.adjoint(np.broadcast_to(h, self.rows)))
        return Whole(self.shape).curvature(weights.ravel(), U, V)

    @cached_property
    def squared(self) -> Blockwise:
        return Blockwise(tuple(A.squared if A else None for A in self.blocks), self.shapes)
