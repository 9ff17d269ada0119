"""The losses that add up a function of each row."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import xlogy

from reductions.arrays import Array, Values, collapsed
from reductions.atoms.robust import Profile
from reductions.losses.base import ConeCount, Formula, Loss, times
from reductions.losses.conic import COST, NONNEG, ZERO, ConicForm
from reductions.losses.domains import Domain, Function

_CURVES = {
    "exp": "sum(exp({0}))",
    "log": "sum(-log({0}))",
    "entropy": "sum(-entr({0}))",
    "power": "sum(abs({0})^{1})",
    "hinged power": "sum(pos({0})^{1})",
    "confined power": "sum(({0})^{1})",
}


class Entrywise(Loss):
    """Each of the ``row_fields`` is one number, or has one for each row."""

    can_fall = False

    @property
    def merge_key(self) -> Hashable:
        return self.name

    def joined(self, losses: Sequence[Any], sizes: Sequence[int]) -> Self:
        def column(name: str) -> Values:
            pairs = zip(losses, sizes, strict=True)
            parts = [np.broadcast_to(getattr(f, name), size) for f, size in pairs]
            return collapsed(np.concatenate(parts))

        return replace(self, **{name: column(name) for name in self.row_fields})  # type: ignore[type-var]

    def row_marks(self) -> list[Values]:
        return [getattr(self, name) for name in self.row_fields]

    def _sum(self, weights: Values, rows: str) -> Formula:
        return [times(weights, f"sum_{self.name.replace(' ', '_').replace('-', '_')}({rows})")], []


@dataclass(frozen=True, eq=False)
class Piecewise(Entrywise):
    """Sum over rows of the maximum of y r - y^2 / (2 curvature), for lower <= y <= upper.

    This one family holds squares, Huber, l1, the hinge, equalities and inequalities.
    """

    name: str
    curvature: Values = math.inf
    lower: Values = -math.inf
    upper: Values = math.inf
    row_fields = "curvature", "lower", "upper"

    @property
    def is_constraint(self) -> bool:
        return self.name in ("equality", "inequality")

    @property
    def is_smooth(self) -> bool:
        return bool(np.isfinite(self.curvature).all())

    @property
    def is_two_sided(self) -> bool:
        return bool(np.all(self.lower) and np.all(self.upper))

    def function(self) -> Function:
        k, is_straight = self.curvature, np.isinf(self.curvature)
        least, most = (
            np.where(is_straight & np.isinf(end), 0.0, end) for end in (self.lower, self.upper)
        )
        primal = Domain(
            np.where(is_straight & np.isinf(self.lower), 0.0, -np.inf)[()],
            np.where(is_straight & np.isinf(self.upper), 0.0, np.inf)[()],
        )

        def conjugate(y: Array) -> float:
            return float(y @ (y / k) if np.ndim(k) else y @ y / k) / 2

        def value(r: Array) -> float:
            if np.isinf(least).all() and np.isinf(most).all():
                return float(r @ (k * r) if np.ndim(k) else r @ r * k) / 2
            y = np.clip(np.where(r == 0, 0.0, k * r) if np.any(is_straight) else k * r, least, most)
            return float(y @ r) - conjugate(y)

        return Function(primal, Domain(self.lower, self.upper), value, conjugate)

    def conic(self, size: int) -> ConicForm:
        """With a share e of r at the cost of its square, the rest d costs max(lower d, upper d)."""
        form, (k, lower, upper) = ConicForm(size), (np.zeros(size) + v for v in self.row_marks())
        shares, is_soft = np.zeros(size, int), np.isfinite(k)
        shares[is_soft] = form.unknowns(int(is_soft.sum()), k[is_soft])

        def add_rest(kind: int, rows: Array, index: Array, weights: Array) -> None:
            form.add(kind, rows, index, weights)
            form.add(kind, rows[soft := is_soft[index]], shares[index[soft]], -weights[soft])

        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        fixed, sloped = (
            np.flatnonzero(~has_lower & ~has_upper),
            np.flatnonzero(has_lower | has_upper),
        )
        add_rest(ZERO, form.rows(ZERO, len(fixed)), fixed, np.ones(len(fixed)))
        if len(sloped):
            limits, is_kinked = form.rows(NONNEG, len(sloped)), (has_lower & has_upper)[sloped]
            add_rest(NONNEG, limits, sloped, np.where(has_lower[sloped], -1.0, 1.0))
            add_rest(COST, 0 * sloped, sloped, np.where(has_lower, lower, upper)[sloped])
            excess = form.unknowns(int(is_kinked.sum()))
            for rows in (limits[is_kinked], form.rows(NONNEG, len(excess))):
                form.add(NONNEG, rows, excess)
            form.pay(excess, (upper - lower)[sloped[is_kinked]])
        return form

    def recession(self) -> Loss:
        is_finite = np.isfinite(self.lower).all() and np.isfinite(self.upper).all()
        return Piecewise("hinge" if is_finite else "inequality", math.inf, self.lower, self.upper)

    def formula(self, rows: str) -> Formula:
        if self.is_constraint:
            return [], [f"{rows} {'==' if self.name == 'equality' else '<='} 0"]
        return self._sum(self.curvature / 2 if self.is_smooth else self.upper, rows)

    def cones(self, size: int) -> ConeCount:
        """Each row has a part for each finite slope, and one for a finite curvature."""
        marks = map(np.isfinite, self.row_marks())
        return ConeCount(size, sum(int(own.sum()) * size // own.size for own in marks))

    def tilt_shares(self, size: int) -> Array | None:
        return np.broadcast_to(self.upper, size) if self.name in ("l1", "hinge") else None


@dataclass(frozen=True, eq=False)
class Logistic(Entrywise):
    """Sum over rows of weights * log(1 + exp(r))."""

    weights: Values
    name = "logistic"
    row_fields = ("weights",)
    is_smooth, is_constraint, is_two_sided = True, False, False

    def function(self) -> Function:
        w = self.weights
        return Function(
            dual=Domain(0.0, w),
            value=lambda r: float(np.sum(w * np.logaddexp(0, r))),
            conjugate=lambda y: float(np.sum(xlogy(y, y / w) + xlogy(w - y, 1 - y / w))),
        )

    def recession(self) -> Loss:
        return Piecewise("hinge", lower=0.0, upper=self.weights)

    def formula(self, rows: str) -> Formula:
        return self._sum(self.weights, rows)

    def cones(self, size: int) -> None:
        return None

    def tilt_shares(self, size: int) -> Array:
        return np.broadcast_to(self.weights, size)


@dataclass(frozen=True, eq=False)
class Concave(Entrywise):
    """Sum over rows of weights * phi(|r|). This loss alone is not convex."""

    profile: Profile
    weights: Values
    row_fields, is_two_sided = ("weights",), True
    is_convex = is_smooth = is_constraint = has_proximal_map = False

    @property
    def name(self) -> str:
        return self.profile.name

    @property
    def merge_key(self) -> Hashable:
        return self.profile

    def function(self) -> None:
        return None

    def recession(self) -> Loss:
        slope = self.weights * self.profile.eta
        return Piecewise("l1", lower=-slope, upper=slope)

    def formula(self, rows: str) -> Formula:
        return self._sum(self.weights, rows)

    def cones(self, size: int) -> None:
        return None


@dataclass(frozen=True, eq=False)
class Curve(Entrywise):
    """``level`` plus the sum over rows of weights * phi(r) + slopes * r.

    By ``name``, phi is "exp", "log" for -log(r), "entropy" for r log(r), "power" for |r|^exponent,
    "hinged power" for max(r, 0)^exponent, or "confined power" for r^exponent on r >= 0. Only the
    weights of "log" may be zero, which leaves its domain.
    """

    name: str
    weights: Values
    slopes: Values = 0.0
    level: float = 0.0
    exponent: float = 2.0
    row_fields, is_two_sided = ("weights", "slopes"), True

    @property
    def is_constraint(self) -> bool:
        """Whether the rows must be nonnegative."""
        return self.name in ("log", "entropy", "confined power")

    @property
    def is_smooth(self) -> bool:
        return self.name == "exp"

    @property
    def merge_key(self) -> Hashable:
        return self.name, self.exponent

    def joined(self, losses: Sequence[Any], sizes: Sequence[int]) -> Self:
        return replace(super().joined(losses, sizes), level=sum(f.level for f in losses))

    def function(self) -> Function:
        w, p, s = self.weights, self.exponent, self.slopes

        def power(part: Callable[[Array], Array]) -> tuple[Any, Any]:
            return (
                lambda r: w * part(r) ** p,
                lambda u: (p - 1) * w * (part(u) / (p * w)) ** (p / (p - 1)),
            )

        hinged = power(lambda z: np.maximum(z, 0.0))
        phi, star, dual = {
            "exp": (lambda r: w * np.exp(r), lambda u: xlogy(u, u / w) - u, Domain(s)),
            "log": (
                lambda r: -xlogy(w, r),
                lambda u: xlogy(w, w) - xlogy(w, -u) - w,
                Domain(upper=s),
            ),
            "entropy": (lambda r: w * xlogy(r, r), lambda u: w * np.exp(u / w - 1), Domain()),
            "power": (*power(np.abs), Domain()),
            "hinged power": (*hinged, Domain(s)),
            "confined power": (*hinged, Domain()),
        }[self.name]
        return Function(
            Domain(0.0) if self.is_constraint else Domain(),
            dual,
            lambda r: self.level + float(np.sum(phi(r) + s * r)),
            lambda y: float(np.sum(star(y - s))) - self.level,
        )

    def recession(self) -> Loss:
        if self.name == "log":
            return Piecewise("inequality", upper=self.slopes)
        is_one_sided = self.name in ("exp", "hinged power")
        return Piecewise("inequality", lower=self.slopes) if is_one_sided else Piecewise("equality")

    def domain(self) -> tuple[Loss, float]:
        return Piecewise("inequality", lower=0.0), -1.0

    def formula(self, rows: str) -> Formula:
        call = times(self.weights, _CURVES[self.name].format(rows, f"{self.exponent:g}"))
        call += " + its linear term" * bool(np.any(self.slopes))
        return [call], [f"{rows} > 0  [a domain]"] * self.is_constraint

    def cones(self, size: int) -> None:
        return None

    def tilt_shares(self, size: int) -> Array | None:
        """A divergence has its own linear term already."""
        is_open = self.name in ("exp", "log", "entropy") and not np.any(self.slopes)
        return np.ones(size) if is_open else None
