"""Norms of the rows, and their balls."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from reductions.arrays import Array, Values, accumulate, collapsed
from reductions.losses.base import ConeCount, Formula, Loss, Norm, Penalty, joined_labels, times
from reductions.losses.conic import ONE, ConicForm
from reductions.losses.domains import Domain, Function, Limits, ball, balls, by_entry, group_norms
from reductions.losses.entrywise import Piecewise
from reductions.lowrank import thin_svd
from reductions.rounding import EXACT
from reductions.views import Views


class _PenalisedNorm(Norm, Loss):
    """A norm that is a term, until a rewriting makes it its variable's gauge."""

    is_two_sided, is_smooth, can_fall = True, False, False

    @property
    def is_constraint(self) -> bool:
        return self.penalty.radius < math.inf

    @abstractmethod
    def measured(self, r: Array) -> tuple[float, Array]:
        """Return the norm and a subgradient."""

    @abstractmethod
    def polar(self, y: Array) -> float: ...

    @abstractmethod
    def _polar_ball(self, radius: float) -> Domain: ...

    def function(self) -> Function | None:
        h = self.penalty
        own = Function(ball(self.measured, h.radius), value=lambda r: h.at(self.size(r)))
        if h.is_linear:
            return replace(own, dual=self._polar_ball(h.slope))
        return replace(own, conjugate=lambda y: h.conjugate(self.polar(y)))

    def size(self, r: Array) -> float:
        return self.measured(r)[0]

    def recession(self) -> Loss:
        return self if self.penalty.is_linear else Piecewise("equality")


@dataclass(frozen=True, eq=False)
class GroupNorms(_PenalisedNorm):
    """h(sum over g of weights[g] times the Euclidean norm of the rows with label g)."""

    labels: Array
    weights: Array
    penalty: Penalty
    row_fields, is_factored = ("labels",), False

    @property
    def name(self) -> str:
        if len(self.weights) == len(self.labels):
            return "l1"
        return "norm" if len(self.weights) == 1 else "group norms"

    @property
    def merge_key(self) -> Hashable:
        return GroupNorms if self.penalty.is_linear else None

    def joined(self, losses: Sequence[Any], sizes: Sequence[int] = ()) -> GroupNorms:
        labels = joined_labels([f.labels for f in losses], [len(f.weights) for f in losses])
        weights = np.concatenate([f.weights * f.penalty.slope for f in losses])
        return GroupNorms(labels, weights, Penalty(1.0))

    def measured(self, r: Array) -> tuple[float, Array]:
        norms, slopes = group_norms(r, self.labels, len(self.weights))
        return float(self.weights @ norms), slopes * self.weights[self.labels]

    def polar(self, y: Array) -> float:
        if len(self.weights) == len(self.labels):
            return float((np.abs(y) / self.weights[self.labels]).max())
        return float((group_norms(y, self.labels, len(self.weights))[0] / self.weights).max())

    def _polar_ball(self, radius: float) -> Domain:
        return balls(self.labels, radius * self.weights)

    def conic(self, size: int) -> ConicForm | None:
        if not self.penalty.is_linear:
            return None
        norms = (form := ConicForm(size)).unknowns(len(self.weights))
        form.limit_norms(self.labels, len(norms), norms, 1.0)
        form.pay(norms, self.penalty.slope * self.weights)
        return form

    def call(self, argument: str) -> str:
        name = "l1_norm" if self.name == "l1" else self.name.replace(" ", "_")
        return times(self.weights, f"{name}({argument})")

    def cones(self, size: int) -> ConeCount | None:
        return ConeCount(size, 2 * size) if self.penalty.is_conic else None

    def gauge_cones(self, shape: tuple[int, int]) -> ConeCount | None:
        return ConeCount(0, math.prod(shape) + len(self.weights)) if self.penalty.is_conic else None

    def row_marks(self) -> list[Values] | None:
        if self.name == "l1":
            return [self.weights[self.labels]]
        return None if self.labels.any() else []


@dataclass(frozen=True, eq=False)
class Nuclear(_PenalisedNorm):
    """h(the sum of the singular values), with the rows read as a matrix of this shape.

    With ``views``, the norm is their multiview norm, which can only be the gauge.
    """

    shape: tuple[int, int]
    penalty: Penalty
    views: Views | None = None
    has_hessian = False

    @property
    def name(self) -> str:
        return "multiview" if self.views else "nuclear"

    @property
    def is_factored(self) -> bool:
        return True

    @property
    def side(self) -> int:
        return min(self.shape)

    @property
    def has_proximal_map(self) -> bool:
        return self.is_plain

    def function(self) -> Function | None:
        return super().function() if self.is_plain else None

    @property
    def kind(self) -> Hashable:
        """What tells this norm from others of its shape, or None for the nuclear norm itself."""
        return self.views

    @property
    def is_plain(self) -> bool:
        return self.kind is None

    @property
    def is_even(self) -> bool:
        """Whether minus a matrix has the same norm."""
        return True

    @property
    def has_polar(self) -> bool:
        """Whether `polar` gives its own."""
        return self.is_plain

    def measures_as(self, other: object) -> bool:
        """Test whether another term has the same norm."""
        if not isinstance(other, Nuclear) or other.kind != self.kind:
            return False
        return other.shape == self.shape or not self.is_factored

    def size_by_entries(self, r: Array) -> float:
        """Return at least the norm, with no decomposition."""
        radius = min(self.views.radii) if self.views else 1.0
        return math.sqrt(self.side * (r @ r)) / radius

    @property
    def polar_per_spectral(self) -> float:
        """The polar is at most this multiple of the largest singular value of the rows."""
        return math.hypot(*self.views.radii) if self.views else 1.0

    def measured(self, r: Array) -> tuple[float, Array]:
        return singular_norm(self.shape, False, r)

    def size(self, r: Array) -> float:
        return float(singular_values(r, self.shape).sum())

    def polar(self, y: Array) -> float:
        return float(singular_values(y, self.shape)[0])

    def _polar_ball(self, radius: float) -> Domain:
        return ball(partial(singular_norm, self.shape, True), radius)

    def call(self, argument: str) -> str:
        return f"{self.name.replace(' ', '_').removesuffix('_norm')}_norm({argument})"

    def cones(self, size: int) -> ConeCount | None:
        is_conic = self.penalty.is_conic and self.is_plain
        return ConeCount(size, order=sum(self.shape), matrices=1) if is_conic else None

    def gauge_cones(self, shape: tuple[int, int]) -> ConeCount | None:
        return self.cones(0)

    def epigraph(self) -> tuple[Loss, float] | None:
        is_plain = self.penalty.is_linear and self.is_plain
        return (NuclearEpigraph(self.shape), self.penalty.slope) if is_plain else None


@dataclass(frozen=True, eq=False)
class NuclearEpigraph(Loss):
    """The last row is at least the nuclear norm of the others, read as a matrix of this shape."""

    shape: tuple[int, int]
    name = "nuclear epigraph"
    is_constraint = True
    is_two_sided, is_smooth, can_fall = True, False, False

    @property
    def side(self) -> int:
        return min(self.shape)

    def function(self) -> Function:
        def cone(is_dual: bool) -> Domain:
            def limits(z: Array) -> Limits:
                size, slopes = singular_norm(self.shape, is_dual, z[:-1])
                return Limits(
                    np.array([size - z[-1]]), by_entry(np.zeros(len(z), int), np.append(slopes, -1))
                )

            return Domain(np.append(np.full(math.prod(self.shape), -np.inf), 0.0), limits=limits)

        return Function(cone(False), cone(True).negated())

    def recession(self) -> Loss:
        return self

    def formula(self, rows: str) -> Formula:
        return [], [f"{rows} is in the epigraph of the nuclear norm"]

    def cones(self, size: int) -> ConeCount:
        return ConeCount(size, order=sum(self.shape), matrices=1)


@dataclass(frozen=True, eq=False)
class PowerNorms(Loss):
    """The sum over g of sizes[g] times the p-norm of the rows with label g, for p = ``exponent``.

    As a constraint, each such norm is at most its size.
    """

    labels: Array
    sizes: Array
    exponent: float
    is_constraint: bool = False
    row_fields, is_two_sided = ("labels",), True
    is_smooth = can_fall = False

    @property
    def name(self) -> str:
        return "ball" if self.are_balls else "p-norm"

    def norms(self, r: Array, p: float) -> Array:
        """Return the p-norm of each group, without overflow."""
        sizes, peaks = np.abs(r), np.full(len(self.sizes), np.finfo(float).tiny)
        np.maximum.at(peaks, self.labels, sizes)
        totals = accumulate(self.labels, (sizes / peaks[self.labels]) ** p, len(peaks))
        return np.asarray(peaks * totals ** (1 / p))

    @property
    def dual_exponent(self) -> float:
        return self.exponent / (self.exponent - 1)

    @property
    def merge_key(self) -> Hashable:
        return self.name, self.exponent, self.is_constraint

    def joined(self, losses: Sequence[Any], sizes: Sequence[int]) -> Loss:
        labels = joined_labels([f.labels for f in losses], [len(f.sizes) for f in losses])
        return replace(self, labels=labels, sizes=np.concatenate([f.sizes for f in losses]))

    def function(self) -> Function:
        def total(p: float) -> Callable[[Array], float]:
            return lambda z: float(self.sizes @ group_norms(z, self.labels, len(self.sizes), p)[0])

        p, q = self.exponent, self.dual_exponent
        if self.is_constraint:
            return Function(balls(self.labels, self.sizes, p), conjugate=total(q))
        return Function(dual=balls(self.labels, self.sizes, q), value=total(p))

    def conic(self, size: int) -> ConicForm | None:
        if not self.are_balls:
            return None
        (form := ConicForm(size)).limit_norms(self.labels, len(self.sizes), ONE, self.sizes)
        return form

    def recession(self) -> Loss:
        return Piecewise("equality") if self.is_constraint else self

    def formula(self, rows: str) -> Formula:
        call = f"norm({rows})" if self.are_balls else f"norm({rows}, {self.exponent:g})"
        if not self.is_constraint:
            return [times(self.sizes, call)], []
        return [], [f"{call} <= {'radii' if np.ndim(r := collapsed(self.sizes)) else f'{r:.6g}'}"]

    def cones(self, size: int) -> ConeCount | None:
        return ConeCount(size, 2 * size) if self.are_balls else None

    def row_marks(self) -> list[Values] | None:
        return None if self.labels.any() else []

    @property
    def are_balls(self) -> bool:
        """Whether these are Euclidean balls, which have a computing class of their own."""
        return self.is_constraint and self.exponent == 2


def singular_values(z: Array, shape: tuple[int, int]) -> Array:
    return np.asarray(np.linalg.svd(z.reshape(shape), compute_uv=False))


def singular_norm(shape: tuple[int, int], is_top: bool, z: Array) -> tuple[float, Array]:
    """Return the largest singular value or the sum of all, with a subgradient."""
    U, s, Vt = thin_svd(z.reshape(shape))
    count = 1 if is_top else np.count_nonzero(s > max(shape) * EXACT * s[0])
    return float(s[0] if is_top else s.sum()), (U[:, :count] @ Vt[:count]).ravel()
