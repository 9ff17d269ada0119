"""The smooth part of a model, as a function of one vector that holds all of its variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize

from gaugeopt.checker.layout import gradient
from gaugeopt.checker.maps import spans_of
from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, Chain, Linear
from reductions.arrays import Array, Shape

_PROBES = 8
"""Random multipliers that show the length of each column, to within a factor of two."""
_LARGE = 1_000_000
"""In a larger design it pays to leave out the columns that are not in use."""


class _Piece:
    """A linear piece. A design times a variable is applied with no look at its structure."""

    def __init__(self, piece: Linear, shape: Shape) -> None:
        source, self._alone = piece.source, Affine(shape, (piece,))
        self.leaf, self._shape, self._design = source.leaf, source.leaf_shape, None
        is_design = isinstance(source.left, np.ndarray) and source.right is None
        if isinstance(piece, Block) and is_design and (not piece.transposed or 1 in piece.grid):
            self._design, self._scale = source.left, piece.scale

    def __call__(self, values: dict[int, Array]) -> Array:
        if self._design is None or self._design.size > _LARGE:
            return evaluate(self._alone, values).ravel()
        return np.ravel(self._scale * (self._design @ values[self.leaf]))

    def adjoint(self, y: Array) -> Array:
        if self._design is None:
            return gradient([(self._alone, y)], self.leaf, self._shape)
        return np.ravel(self._design.T @ (self._scale * y).reshape(len(self._design), -1))


@dataclass(frozen=True, eq=False)
class Smooth:
    """The ``losses`` of the ``arguments``, plus ``cost`` times the variables with these shapes."""

    shapes: dict[int, tuple[int, int]]
    arguments: list[Affine]
    losses: list[Any]
    cost: Array

    @cached_property
    def spans(self) -> dict[int, slice]:
        return dict(
            zip(self.shapes, spans_of([m * n for m, n in self.shapes.values()]), strict=True)
        )

    @cached_property
    def _maps(self) -> list[tuple[Array, list[_Piece]]]:
        """Each argument's constant and its linear pieces."""
        return [
            (own.to_array().ravel(), [_Piece(piece, own.shape) for piece in own.linear])
            for own in self.arguments
        ]

    def values(self, x: Array) -> dict[int, Array]:
        return {leaf: x[span].reshape(self.shapes[leaf]) for leaf, span in self.spans.items()}

    def rows(self, x: Array) -> list[Array]:
        values = self.values(x)
        return [sum((own(values) for own in maps), offset) for offset, maps in self._maps]

    def at(self, x: Array, rows: list[Array]) -> tuple[float, list[Array]]:
        """Return the value, and each loss's gradient."""
        found = [loss.evaluate(r) for loss, r in zip(self.losses, rows, strict=True)]
        return float(self.cost @ x) + sum(value for value, _ in found), [y for _, y in found]

    def pulled(self, duals: list[Array]) -> Array:
        total = np.zeros(len(self.cost))
        for (_, maps), y in zip(self._maps, duals, strict=True):
            for own in maps:
                total[self.spans[own.leaf]] += own.adjoint(y)
        return total

    def level(self, D: Any) -> Array:
        """Return the best constant point, if the rows of D do not see it, and otherwise zero."""
        ones = np.ones(len(self.cost))
        if (D @ ones).any() or not self.losses:
            return 0 * ones
        ends = list(zip(self.rows(0 * ones), self.rows(ones), strict=True))

        def value(t: float) -> float:
            return self.at(t * ones, [a + t * (b - a) for a, b in ends])[0]

        found = scipy.optimize.minimize_scalar(value)
        return ones * (found.x if found.success else 0.0)

    def diagonal(self, rows: list[Array], duals: list[Array]) -> Array:
        """Estimate that of the Hessian."""
        rng, total = np.random.default_rng(0), np.zeros(len(self.cost))
        for argument, loss, r, y in zip(self.arguments, self.losses, rows, duals, strict=True):
            bends, leaves = (
                np.broadcast_to(loss.curvature(r, y), len(r)),
                [p.source.leaf for p in argument.linear],
            )
            for piece in argument.linear:
                own, left = total[self.spans[leaf := piece.source.leaf]], piece.source.left
                if (
                    isinstance(piece, Block)
                    and piece.source.right is None
                    and leaves.count(leaf) == 1
                    and (left is None or isinstance(left, np.ndarray))
                ):
                    grid = piece.scale**2 * bends.reshape(piece.grid)
                    grid = grid.T if piece.transposed else grid
                    own += np.ravel(
                        grid
                        if left is None
                        else np.einsum("ij,ij->j", left, left)[:, None] * grid.mean(axis=0)
                    )
                else:
                    single = Affine(argument.shape, (piece,))
                    draws = np.sqrt(bends) * rng.choice([-1.0, 1.0], (_PROBES, len(r)))
                    own += (
                        sum(gradient([(single, y)], leaf, self.shapes[leaf]) ** 2 for y in draws)
                        / _PROBES
                    )
        return total

    def wide(self) -> int | None:
        """Return a variable that only dense designs read, if the tallest is one."""
        pieces = [piece for argument in self.arguments for piece in argument.linear]
        leaf = max(self.shapes, key=lambda own: self.shapes[own][0])
        own = [piece for piece in pieces if piece.source.leaf == leaf]
        is_dense = all(
            isinstance(p.source.left, np.ndarray) and not isinstance(p, Chain) for p in own
        )
        return leaf if own and is_dense else None

    def on_rows(self, leaf: int, rows: Array) -> tuple[Smooth, Array]:
        """Return the function where a variable is zero outside some rows, and the entries left."""
        shape, span = (len(rows), self.shapes[leaf][1]), self.spans[leaf]
        own = span.start + np.ravel(rows[:, None] * shape[1] + np.arange(shape[1]))
        index = np.concatenate([np.arange(span.start), own, np.arange(span.stop, len(self.cost))])

        def narrowed(piece: Any) -> Any:
            if getattr(piece, "source", None) and piece.source.leaf == leaf:
                source = replace(piece.source, leaf_shape=shape, left=piece.source.left[:, rows])
                return replace(piece, source=source)
            return piece

        arguments = [Affine(a.shape, tuple(map(narrowed, a.pieces))) for a in self.arguments]
        return Smooth(self.shapes | {leaf: shape}, arguments, self.losses, self.cost[index]), index
