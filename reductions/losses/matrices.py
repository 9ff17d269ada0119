"""The PSD cone, as a gauge and as a constraint, and the functions of a matrix's spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from reductions.arrays import Array
from reductions.losses.base import ConeCount, Formula, Loss, Norm, Penalty, times
from reductions.losses.domains import Domain, Function, Limits, Slopes, ball, slots, unpacked
from reductions.losses.entrywise import Piecewise
from reductions.losses.norms import singular_norm, singular_values

MAX_FACE = 8
"""The most directions that a face leaves out. Each costs a pass over the factor."""


@dataclass(frozen=True, eq=False)
class DiagonalSums:
    """The diagonal entries with label g add up to ``totals[g]``. The label -1 marks a free one."""

    labels: Array
    totals: Array

    @cached_property
    def is_complete(self) -> bool:
        return bool(self.labels.min() >= 0)

    def added(self, values: Array) -> Array:
        """Add up one number for each entry, by label."""
        return np.bincount(self.labels + 1, values, len(self.totals) + 1)[1:]

    def spread(self, values: Array, free: float = 0.0) -> Array:
        """Give each entry the value of its label."""
        return np.asarray(np.append(values, free)[self.labels])


@dataclass(frozen=True, eq=False)
class Cone(Norm):
    """The trace of a positive semidefinite matrix Z, under h.

    ``sums`` holds exactly, and so does Z ``face`` = 0, for orthonormal columns. ``trace_bound``,
    and the ``ceilings`` on the diagonal, follow from the other constraints and serve only the
    certificate. ``spread`` is the bound that limits on distances give, which is seldom far off.
    """

    penalty: Penalty = Penalty()
    sums: DiagonalSums | None = None
    face: Array | None = None
    trace_bound: float = math.inf
    ceilings: Array | None = None
    spread: float = math.inf
    name = "trace"
    is_cone = is_factored = True

    @property
    def is_plain(self) -> bool:
        """Whether nothing but the cone itself is held exactly."""
        return self.sums is None and self.face is None

    def call(self, argument: str) -> str:
        return f"trace({argument})"

    def formula(self, rows: str) -> Formula:
        costs, lines = super().formula(rows)
        lines.append(f"{rows} is positive semidefinite")
        if sums := self.sums:
            count = len(sums.totals)
            if count == len(sums.labels):
                lines.append(f"diag({rows}) == d  [held exactly]")
            elif count == 1 and sums.is_complete:
                lines.append(f"trace({rows}) == {sums.totals[0]:.6g}  [held exactly]")
            else:
                plural = "s" * (count > 1)
                lines.append(f"sums of diag({rows}) == d  [{count:,} row{plural}, held exactly]")
        if self.face is not None:
            count = self.face.shape[1]
            lines.append(f"{rows} @ N == 0  [a face without {count} of its directions]")
        return costs, lines

    def gauge_cones(self, shape: tuple[int, int]) -> ConeCount | None:
        rows = len(self.sums.totals) if self.sums else 0
        return ConeCount(rows, order=shape[0], matrices=1) if self.penalty.is_conic else None


@dataclass(frozen=True, eq=False)
class Semidefinite(Loss):
    """Each run of ``order``^2 rows, read as a matrix, has a positive semidefinite symmetric part.

    Where a variable's attribute says so, nothing reads the multiplier.
    """

    order: int
    is_attribute: bool = False
    name = "semidefinite"
    is_constraint = True
    is_two_sided, is_smooth, can_fall = True, False, False

    @property
    def symmetric_order(self) -> int:
        return self.order

    def function(self) -> Function:
        return Function(Domain(order=self.order), Domain(order=self.order).negated())

    def recession(self) -> Loss:
        return self

    def formula(self, rows: str) -> Formula:
        return [], [f"{rows} >> 0, in matrices of order {self.order}, by projection"]

    def cones(self, size: int) -> ConeCount:
        n = self.order
        return ConeCount(size // n * (n + 1) // 2, order=n, matrices=size // n**2)


@dataclass(frozen=True, eq=False)
class Peak(Loss):
    """``weight`` times the largest singular value of the rows, read as a matrix of this shape.

    If it ``is_signed``, that is the largest eigenvalue of the symmetric part. With a ``radius``
    there is no weight, and no singular value may be larger.
    """

    shape: tuple[int, int]
    weight: float = 0.0
    is_signed: bool = False
    radius: float = math.inf
    is_spectral = is_two_sided = True
    is_smooth = False

    @property
    def name(self) -> str:
        return "largest eigenvalue" if self.is_signed else "spectral norm"

    @property
    def is_constraint(self) -> bool:
        return self.radius < math.inf

    @property
    def can_fall(self) -> bool:
        return self.is_signed

    @property
    def side(self) -> int:
        return min(self.shape)

    @property
    def symmetric_order(self) -> int:
        return self.shape[0] * self.is_signed

    def function(self) -> Function:
        if self.is_constraint:
            primal = ball(partial(singular_norm, self.shape, True), self.radius)
            return Function(
                primal, conjugate=lambda y: self.radius * singular_values(y, self.shape).sum()
            )
        if not self.is_signed:
            dual = ball(partial(singular_norm, self.shape, False), self.weight)
            return Function(
                dual=dual, value=lambda r: self.weight * singular_values(r, self.shape)[0]
            )
        order = self.shape[0]

        def trace(y: Array) -> Limits:
            cols = slots(order).diagonal()
            slopes = Slopes(np.zeros(order, int), cols, np.ones(order))
            return Limits(np.array([y[cols].sum() - self.weight]), slopes, True)

        dual = Domain(limits=trace, order=order)
        return Function(
            dual=dual, value=lambda r: self.weight * np.linalg.eigvalsh(unpacked(r, order))[0, -1]
        )

    def recession(self) -> Loss:
        return Piecewise("equality") if self.is_constraint else self

    def formula(self, rows: str) -> Formula:
        call = f"{'lambda' if self.is_signed else 'sigma'}_max({rows})"
        if self.is_constraint:
            return [], [f"{call} <= {self.radius:.6g}"]
        return [times(self.weight, call)], []

    def cones(self, size: int) -> None:
        return None


@dataclass(frozen=True, eq=False)
class LogDet(Loss):
    """Minus ``weight`` times the log-determinant of the symmetric part, which must be definite.

    ``aim`` is the size that the costs suggest for each diagonal entry, or zero if they do not.
    """

    order: int
    weight: float
    aim: float = 0.0
    name = "log-determinant"
    is_constraint = True
    is_spectral = is_two_sided = can_fall = True
    is_smooth = False

    @property
    def symmetric_order(self) -> int:
        return self.order

    def function(self) -> Function:
        def value(r: Array) -> float:
            try:
                roots = np.linalg.cholesky(unpacked(r, self.order)[0]).diagonal()
            except np.linalg.LinAlgError:
                return math.inf
            return -2 * self.weight * float(np.log(roots).sum())

        cone = Semidefinite(self.order).function()
        return replace(
            cone,
            value=value,
            conjugate=lambda y: value(-y / self.weight) - self.weight * self.order,
        )

    def recession(self) -> None:
        return None

    def domain(self) -> tuple[Loss, float]:
        return Semidefinite(self.order), 1.0

    def formula(self, rows: str) -> Formula:
        return [times(self.weight, f"(-log_det({rows}))")], []

    def cones(self, size: int) -> None:
        return None
