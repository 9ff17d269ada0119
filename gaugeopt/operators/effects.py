"""Row and column effects beside the observed entries of a matrix in factors.

U V' + a 1' + 1 b' is [U a 1] [V 1 b]', so the passes over the entries carry the effects along.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gaugeopt.operators.composite import Picked
from gaugeopt.operators.maps import Entries, FreeMap, Operator, Whole
from reductions.affine.expression import Affine
from reductions.affine.pieces import Gather
from reductions.affine.stacking import in_row_order
from reductions.arrays import Array, Values, collapsed

Pair = tuple[Array, Array]
_LEAST_ENTRIES = 20_000
"""On fewer, separate passes cost no more than wider factors."""


def with_effects(U: Array, V: Array, effects: Pair | None) -> Pair:
    """Return the factors with two more columns. The gradients in a and b are in those of theirs."""
    if effects is None:
        return np.ascontiguousarray(U), np.ascontiguousarray(V)
    left, right = (np.ones((len(F), F.shape[1] + 2), F.dtype) for F in (U, V))
    left[:, :-2], right[:, :-2], (left[:, -2], right[:, -1]) = U, V, effects
    return left, right


class _Effect(NamedTuple):
    """A ``weight`` times one free variable for each row (axis 0) or column, or one for all."""

    span: slice
    axis: int
    weight: float


@dataclass(frozen=True, eq=False)
class Effects(FreeMap):
    """A map of the free variables that adds effects to the matrix that ``entries`` reads."""

    entries: Entries
    effects: Sequence[_Effect]

    @staticmethod
    def of(
        argument: Affine, leaf: int, entries: Operator | None, spans: dict[int, slice], length: int
    ) -> Effects | None:
        """Return the map of all but the matrix ``leaf``, if each piece is one effect."""
        if not isinstance(entries, Entries) or np.ndim(entries.weights) or not entries.weights:
            return None
        (own, *more), others = argument.on(leaf).linear, argument.without(leaf).linear
        if more or not others or len(others) > len(argument.leaves & spans.keys()):
            return None
        if entries.rows < _LEAST_ENTRIES or not all(isinstance(p, Gather) for p in (own, *others)):
            return None
        matrix, parts, effects = in_row_order(own.listed(), entries.rows), [], []
        for piece in (piece.listed() for piece in others):
            is_single = piece.expanded_size == entries.rows
            if not (
                matrix and is_single and (read := in_row_order(piece.expanded(), entries.rows))
            ):
                return None
            shape, span = read.source.shape, spans[read.source.leaf]
            index, size = read.rows if shape[1] == 1 else read.cols, read.source.size
            axes = (
                axis
                for axis, places in enumerate((matrix.rows, matrix.cols))
                if size == 1
                or (size == max(shape) == entries.shape[axis] and (index == places).all())
            )
            if (axis := next(axes, None)) is None or np.ndim(weight := collapsed(read.weights)):
                return None
            parts.append((span, Picked(Whole(shape), index, weight)))
            effects.append(_Effect(span, axis, float(weight / entries.weights)))
        return Effects(parts, length, entries, effects)

    def _sides(self, z: Array) -> Pair:
        sides = np.zeros(self.entries.shape[0]), np.zeros(self.entries.shape[1])
        for span, axis, weight in self.effects:
            sides[axis][:] += weight * z[span]
        return sides

    def _pulled(self, sums: Pair) -> Array:
        gradient = np.zeros(self.length)
        for span, axis, weight in self.effects:
            own = sums[axis].astype(float)
            gradient[span] += weight * (own.sum() if span.stop - span.start == 1 else own)
        return gradient

    def apply(self, z: Array) -> Array:
        U, V = (np.zeros((side, 0)) for side in self.entries.shape)
        return self.entries.forward(*with_effects(U, V, self._sides(z)))

    def adjoint(self, y: Array) -> Array:
        (m, n), matrix = self.entries.shape, self.entries.adjoint(y)
        return self._pulled(((matrix @ np.ones((n, 1)))[:, 0], (matrix.T @ np.ones((m, 1)))[:, 0]))

    @cached_property
    def squared(self) -> Effects:
        parts = [(span, part.squared) for span, part in self.parts]
        effects = [own._replace(weight=own.weight**2) for own in self.effects]
        return replace(self, parts=parts, entries=self.entries.squared, effects=effects)

    def fused(
        self, loss: tuple[Values, ...], U: Array, V: Array, z: Array
    ) -> tuple[float, Pair, Array]:
        """Return what `Entries.fused` does with the effects added, and the gradient in z."""
        value, in_U, in_V = self.entries.fused(loss, *with_effects(U, V, self._sides(z)))
        parts = np.ascontiguousarray(in_U[:, :-2]), np.ascontiguousarray(in_V[:, :-2])
        return value, parts, self._pulled((in_U[:, -2], in_V[:, -1]))
