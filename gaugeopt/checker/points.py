"""A vector that stays inside its boxes and cones as it moves, and the metric in which it does.

An entry moves in proportion to its size and to its distance from a bound, and a PSD matrix moves
through a factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gaugeopt.checker.maps import Map, spans_of
from reductions.arrays import Array
from reductions.losses.domains import Domain, packed, slots, triangle, unpacked
from reductions.rounding import ratio

_VANISHING = 1e-3
"""An entry that one step takes this much closer to zero, or to a bound, belongs there."""
_STEP_ERROR = 1e-9
"""The share of a step's length below which a move is only the error of solving for it."""
_REBOUND = 0.1
"""An entry that would cross a bound keeps this share of its distance from it."""
_FREEDOM = 100.0
"""An entry in no domain moves this much more readily, so that it spares those that are in one."""
_LONG_SUM = 4.0
"""The rounding of a product of factors grows as the root of their width, from this root on."""
_TINY = 1e-300


class _Gram(NamedTuple):
    """The entries ``span`` are ``sign`` times the packed products L L' of a stack of factors."""

    span: slice
    sign: float
    L: Array

    @staticmethod
    def near(span: slice, domain: Domain, z: Array) -> _Gram:
        matrices = unpacked(domain.sign * z[span], domain.order)
        try:
            return _Gram(span, domain.sign, np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            pass
        # Each row is measured by its diagonal entry, or by the least that its others imply.
        sizes = np.abs(matrices.diagonal(0, 1, 2))
        roots = np.sqrt(
            np.maximum(
                sizes, ratio(matrices**2, np.maximum(sizes[:, None], np.abs(matrices))).max(axis=2)
            )
        )
        values, vectors = np.linalg.eigh(ratio(matrices, roots[:, None] * roots[..., None]))
        return _Gram(
            span, domain.sign, roots[..., None] * vectors * np.sqrt(np.abs(values))[:, None]
        )

    @property
    def lengths(self) -> Array:
        return np.asarray(np.linalg.norm(self.L, axis=2, keepdims=True))

    def magnitudes(self) -> Array:
        (rows, cols, factors), lengths = triangle(self.L.shape[1]), self.lengths[..., 0]
        return np.ravel(lengths[:, rows] * lengths[:, cols] * factors)

    def reach(self, has_noise: bool) -> Array:
        """Return about how far each entry moves for a step of length one."""
        (rows, cols, _), lengths = triangle(self.L.shape[1]), self.lengths[..., 0]
        moves = _evened(lengths, 1, has_noise)
        return np.ravel(
            np.hypot(moves[:, rows] * lengths[:, cols], lengths[:, rows] * moves[:, cols]) / 2**0.5
        )


@dataclass(frozen=True, eq=False)
class _Metric:
    """A step holds a number for each entry, and then one for each entry of each factor."""

    scales: Array
    own: Array
    grams: list[tuple[_Gram, Array, slice]]

    def change(self, step: Array) -> Array:
        change = self.own * step[: len(self.own)]
        for gram, lengths, span in self.grams:
            turn = lengths * step[span].reshape(gram.L.shape)
            change[gram.span] = gram.sign * packed(turn @ gram.L.mT)
        return change

    def step(self, pulls: Array) -> Array:
        parts = [
            (g.sign * lengths * (unpacked(pulls[..., g.span], g.L.shape[1]) @ g.L)).reshape(
                *pulls.shape[:-1], -1
            )
            for g, lengths, _ in self.grams
        ]
        return np.concatenate([pulls * self.own, *parts], axis=-1)


@dataclass(frozen=True, eq=False)
class Point:
    z: Array
    lower: Array
    upper: Array
    grams: list[_Gram]
    factors: list[tuple[slice, int]]
    is_free: Array
    margin: float = 0.0

    @staticmethod
    def near(domains: Sequence[tuple[slice, Domain]], start: Array) -> Point:
        """Reflect the start into its boxes and cones, so that what was outside can still move."""
        lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        is_free = np.ones(len(start), bool)
        for span, domain in domains:
            lower[span], upper[span], is_free[span] = (
                domain.lower,
                domain.upper,
                domain.is_everything,
            )
        z = np.clip(2 * np.clip(start, lower, upper) - start, lower, upper)
        grams = [_Gram.near(span, domain, start) for span, domain in domains if domain.order]
        factors = [(span, domain.width) for span, domain in domains if domain.width]
        return Point(z, lower, upper, [], factors, is_free).having(z, grams)

    def inside(self, margin: float) -> Point:
        """Keep each PSD matrix definite by this share of its diagonal."""

        def lowered(gram: _Gram) -> _Gram:
            """One that has that room already stays where it is."""
            products, index = gram.L @ gram.L.mT, np.arange(gram.L.shape[1])
            products[:, index, index] /= 1 + margin * len(index) ** 0.5
            try:
                return gram._replace(L=np.linalg.cholesky(products))
            except np.linalg.LinAlgError:
                return gram

        return replace(self, margin=margin).having(self.z.copy(), list(map(lowered, self.grams)))

    def having(self, z: Array, grams: list[_Gram]) -> Point:
        for gram in grams:
            products, index = gram.L @ gram.L.mT, np.arange(gram.L.shape[1])
            products[:, index, index] *= 1 + self.margin * len(index) ** 0.5
            z[gram.span] = gram.sign * packed(products)
        return replace(self, z=z, grams=grams)

    @property
    def may_vanish(self) -> Array:
        marks = (self.lower <= 0) & (self.upper >= 0)
        for gram in self.grams:
            rows, cols, _ = triangle(gram.L.shape[1])
            marks[gram.span] = np.tile(rows == cols, len(gram.L))
        return marks

    def without(self, marks: Array) -> Point:
        """Set entries to zero. One on a PSD diagonal takes its row along."""

        def cleared(gram: _Gram) -> _Gram:
            is_gone = marks[gram.span].reshape(len(gram.L), -1)[
                :, slots(gram.L.shape[1]).diagonal()
            ]
            return gram._replace(L=gram.L * ~is_gone[..., None])

        return self.having(self.z * ~marks, list(map(cleared, self.grams)))

    def magnitudes(self) -> Array:
        sizes = np.abs(self.z)
        for gram in self.grams:
            sizes[gram.span] = gram.magnitudes() * max(1.0, gram.L.shape[1] ** 0.5 / _LONG_SUM)
        for span, width in self.factors:
            sizes[span] = np.repeat(np.linalg.norm(self.z[span].reshape(-1, width), axis=1), width)
        return sizes

    def metric(self, J: Map, sizes: Array, slacks: Array, has_noise: bool) -> _Metric:
        """An entry's unit is its size, or more if no equation would notice that much."""
        magnitudes = self.magnitudes()
        listed = replace(
            J,
            operators=tuple(
                o for o in J.operators if not any(o.cols == s for s, _ in self.factors)
            ),
        )
        most = _FREEDOM**2 * magnitudes.max(initial=0.0) or np.inf  # A coefficient may be noise.
        units = np.maximum(magnitudes, np.minimum(rivals(listed, sizes), most))
        units[self.is_free] *= _FREEDOM
        is_empty = sizes[J.rows] == 0
        units[J.cols[is_empty]] = magnitudes[J.cols[is_empty]]  # As at the tip of a cone.
        room = np.minimum(self.z - self.lower, self.upper - self.z)
        scales = np.append(np.sqrt(units * np.minimum(units, room)), slacks)
        for span, _ in self.factors:
            scales[span] = _evened(magnitudes[span], 0, has_noise)
        own = scales.copy()
        for gram in self.grams:
            scales[gram.span], own[gram.span] = gram.reach(has_noise), 0.0
        spans = spans_of([gram.L.size for gram in self.grams], len(own))
        return _Metric(
            scales,
            own,
            [
                (g, _evened(g.lengths, 1, has_noise), s)
                for g, s in zip(self.grams, spans, strict=True)
            ],
        )

    def moved(self, metric: _Metric, step: Array) -> Point:
        change = (metric.own * step[: len(metric.own)])[: len(self.z)]
        error = _STEP_ERROR * np.abs(step).max(initial=0.0) * metric.own[: len(self.z)]
        z, reach = self.z + change, np.maximum(_VANISHING * np.abs(change), error)
        for span, width in self.factors:
            rows = (part[span].reshape(-1, width) for part in (self.z, change))
            z[span], reach[span] = _turned(*rows).ravel(), 0.0
        for target in (0.0, self.lower, self.upper):
            z = np.where(np.abs(z - target) <= reach, target, z)
        inside = np.clip(z, self.lower, self.upper)
        z = np.where(
            inside == z, z, np.clip(inside + _REBOUND * (self.z - inside), self.lower, self.upper)
        )
        grams = [
            gram._replace(L=_turned(gram.L, lengths * step[span].reshape(gram.L.shape) / 2))
            for gram, lengths, span in metric.grams
        ]
        return self.having(z, grams)


def rivals(J: Map, sizes: Array) -> Array:
    """Return how large each entry can be before it outweighs the terms of some equation."""
    found = ratio(1.0, J.absolute.adjoint(1 / np.maximum(sizes, _TINY)))
    return np.where(found > _TINY**0.5, found, 0.0)


def _evened(lengths: Array, axis: int, has_noise: bool) -> Array:
    """Let a short row of a factor move by more than its length, if it may be only noise."""
    if not has_noise:
        return lengths
    return np.asarray(np.sqrt(lengths * lengths.max(axis=axis, keepdims=True, initial=0.0)))


def _turned(factor: Array, change: Array) -> Array:
    """Move a factor. Newton's method only halves a row whose square must vanish, so end those."""
    squares, gains = (np.sum(factor * other, axis=-1, keepdims=True) for other in (factor, change))
    is_ending = np.minimum(
        np.abs(squares + 2 * gains),
        np.sum((factor + change) ** 2, axis=-1, keepdims=True) ** 0.5 * squares**0.5,
    )
    return np.where(is_ending <= _VANISHING * squares, 0.0, factor + change)
