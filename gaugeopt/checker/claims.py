"""Norms that the checker cannot decompose, from what a back end has proved of matrices nearby.

The checker measures how far its own matrix is from the back end's, and charges that distance.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from reductions.arrays import Array, dense
from reductions.losses.domains import Function, ball
from reductions.losses.norms import Nuclear
from reductions.rounding import SUMMED, ratio

MOST_SIDE = 5_000
"""A dense decomposition is affordable up to this side."""
_PROBES, _UNLUCKY = 8, 8.0
"""A matrix's norm exceeds this multiple of its longest image of so many Gaussian vectors with
probability 1e-8. See Halko, Martinsson and Tropp, "Finding Structure with Randomness"."""
_SAME = 1e-6
"""A claim is about another matrix if the two differ by more than this share of their size."""

Product = Callable[[Array], Array]


class Unreadable(Exception):
    """The model as written is too large for the checker, or has a term that it cannot evaluate."""


class Claim(NamedTuple):
    """A back end's Lanczos or Cholesky proof that the polar of minus a matrix is within a limit.

    It is the polar of ``norm``, or with none, the largest eigenvalue.
    """

    shape: tuple[int, int]
    times: Product
    limit: float
    norm: Nuclear | None

    def limit_for(self, times: Product, norm: Nuclear | None) -> float:
        """Return the limit for another matrix, which is near a multiple of this one.

        A back end may hold a cost on the trace apart, so a symmetric one may be shifted instead.
        """
        if not (norm.measures_as(self.norm) if norm else self.norm is None):
            return math.inf
        if norm and norm.polar_per_spectral == math.inf:
            return math.inf
        probes = np.random.default_rng(0).standard_normal((self.shape[1], _PROBES + 1))
        ours, theirs = times(probes), self.times(probes)
        if norm:
            multiple = _multiple(ours[:, 0], theirs[:, 0])
            rest, limit = ours - multiple * theirs, abs(multiple) * self.limit
        else:
            level = _multiple(ours[:, 0] - theirs[:, 0], probes[:, 0])
            rest, limit = ours - theirs - level * probes, self.limit - level
        distance, size = (np.linalg.norm(own[:, 1:], axis=0).max() for own in (rest, ours))
        limit += _UNLUCKY * distance * (norm.polar_per_spectral if norm else 1.0)
        return float(limit) if distance <= _SAME * size else math.inf


class Measured(NamedTuple):
    """A back end's proof that the ``norm`` of a matrix, or of its factors, is within a limit."""

    value: Any
    limit: float
    norm: Nuclear


def _multiple(vector: Array, of: Array) -> float:
    return float(ratio(vector @ of, of @ of))


def function_from(loss: Nuclear, claims: Iterable[Claim], points: Iterable[Measured]) -> Function:
    """Return a function and a conjugate that are at least those of a norm's term."""
    claims = [own for own in claims if loss.measures_as(own.norm)]
    points = [own for own in points if loss.measures_as(own.norm)]
    is_decomposed, h = loss.is_plain and loss.side <= MOST_SIDE, loss.penalty
    has_polar = is_decomposed if loss.is_plain else loss.has_polar

    def near(r: Array, point: Measured) -> float:
        multiple = _multiple(r, rows := dense(point.value).ravel())
        multiple = multiple if loss.is_even else max(multiple, 0.0)
        known, left = abs(multiple) * point.limit, r - multiple * rows
        rest = 0.0 if left @ left <= SUMMED**2 * (r @ r) else loss.size_by_entries(left)
        return math.inf if is_decomposed and rest > _SAME * known else known + rest

    def size(r: Array) -> float:
        if not (points or is_decomposed):
            raise Unreadable
        found = min(map(partial(near, r), points), default=math.inf)
        return loss.size(r) if found == math.inf and is_decomposed else found

    def measured(r: Array) -> tuple[float, Array]:
        """The slopes are right along r, which is how a repair enters the ball."""
        return (found := size(r)), r * ratio(found, r @ r)

    def conjugate(y: Array) -> float:
        if not y.any():
            return 0.0
        if not (claims or has_polar):
            raise Unreadable
        limits = (own.limit_for(y.reshape(own.shape).dot, loss) for own in claims)
        found = h.conjugate(min(limits, default=math.inf))
        return h.conjugate(loss.polar(y)) if found == math.inf and has_polar else found

    return Function(ball(measured, h.radius), value=lambda r: h.at(size(r)), conjugate=conjugate)
