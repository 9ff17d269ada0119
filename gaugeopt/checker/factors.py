"""Variables that are held as factors, and move through them. So a PSD one stays in its cone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gaugeopt.checker.blocks import Gradient, Own
from gaugeopt.checker.layout import absolute, linear_part
from gaugeopt.checker.maps import Map, Operator, spans_of
from reductions.affine.evaluation import evaluate
from reductions.affine.expression import Affine
from reductions.arrays import Array
from reductions.losses.domains import Domain, balls
from reductions.losses.norms import Nuclear
from reductions.lowrank import LowRank

_AT_CEILING = 1 - 1e-9
"""A diagonal entry this near its ceiling was meant to be on it."""


def _product(left: Array, right: Array) -> LowRank:
    return LowRank(left, np.ones(left.shape[1]), right)


@dataclass(frozen=True, eq=False)
class Factored:
    """A PSD variable F F', or a matrix L R' with L above R in F. Its gauge is about |F|^2."""

    own: Own
    F: Array

    @staticmethod
    def of(own: Own, value: Any, ceilings: Array) -> Factored | None:
        """Return the factors, if the value has any, with their rows inside the ``ceilings``."""
        if not isinstance(value, LowRank) or own.shift is not None or (value.s < 0).any():
            return None
        roots = np.sqrt(value.s)
        if isinstance(own.norm, Nuclear) and own.norm.is_plain and not own.unknown.symmetric_order:
            return Factored(own, np.vstack([value.U, value.V]) * roots)
        if own.norm is not None or not np.array_equal(value.U, np.sign(own.scale) * value.V):
            return None
        F = value.U * (roots * math.sqrt(abs(own.scale)))
        squares = np.einsum("ij,ij->i", F, F)
        is_full = (squares >= _AT_CEILING * ceilings) & (squares > 0)
        F *= np.sqrt(np.divide(ceilings, squares, np.ones(len(F)), where=is_full))[:, None]
        return Factored(own, F)

    def _sides(self, F: Array) -> tuple[Array, Array]:
        if self.own.norm is None:
            return F, F if self.own.scale == 1 else F / self.own.scale
        return F[: self.own.unknown.shape[0]], F[self.own.unknown.shape[0] :]

    @property
    def value(self) -> LowRank:
        return _product(*self._sides(self.F))

    @property
    def size(self) -> float:
        """At least the gauge."""
        return float(np.vdot(self.F, self.F)) / (1 if self.own.norm is None else 2)

    @property
    def term_sizes(self) -> LowRank:
        """A matrix of rank one that bounds the size of the terms in each entry."""
        lengths = np.sqrt(np.einsum("ij,ij->i", self.F, self.F))[:, None]
        return _product(*map(np.abs, self._sides(lengths)))

    def within(self, radius: float) -> Factored:
        size = self.size
        return self if size <= radius else replace(self, F=self.F * math.sqrt(radius / size))

    def at(self, z: Array) -> Factored:
        return replace(self, F=z.reshape(self.F.shape))

    def domain(self) -> Domain:
        radius = math.sqrt(self.own.h.radius * (1 if self.own.norm is None else 2))
        ball = (
            balls(np.zeros(self.F.size, int), np.array([radius])) if radius < math.inf else Domain()
        )
        return replace(ball, width=self.F.shape[1])

    def change(self, step: Array) -> LowRank:
        (L, R), (dL, dR) = self._sides(self.F), self._sides(step.reshape(self.F.shape))
        return _product(np.hstack([dL, L]), np.hstack([R, dR]))

    def pull(self, G: Gradient) -> Array:
        """Apply the adjoint of `change`."""
        L, R = self._sides(self.F)
        left, right = G.times(R), G.times(L, True)
        return np.ravel(
            left + right / self.own.scale if self.own.norm is None else np.vstack([left, right])
        )


class Reading:
    """What some expressions read of a variable whose factors are the ``span`` of a vector."""

    def __init__(self, factored: Factored, span: slice, expressions: Sequence[Affine]) -> None:
        self._factored, self._span, self._leaf = factored, span, factored.own.leaf
        self._reads = [linear_part(expression, [self._leaf]) for expression in expressions]
        self._absolute = list(map(absolute, self._reads))
        self._rows = spans_of([read.size for read in self._reads])

    def _image(self, reads: Sequence[Affine], value: LowRank) -> Array:
        return np.concatenate([evaluate(read, {self._leaf: value}).ravel() for read in reads])

    def at(self, z: Array) -> tuple[Array, Array, Map]:
        now, none = self._factored.at(z[self._span]), np.zeros(0, int)

        def adjoint(y: Array) -> Array:
            pairs = zip(self._reads, (y[rows] for rows in self._rows), strict=True)
            return now.pull(Gradient(self._leaf, now.own.unknown.shape, pairs))

        values = self._image(self._reads, now.value)
        sizes = self._image(self._absolute, now.term_sizes)
        products = lambda step: self._image(self._reads, now.change(step)), adjoint
        derivative = Operator(slice(0, len(values)), self._span, *products, lambda: products)
        return values, sizes, Map(none, none, np.zeros(0), (len(values), len(z)), (derivative,))
