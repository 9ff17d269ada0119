"""Functions of a matrix's spectrum as costs and limits: their base, and those that cones hold."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from reductions.arrays import Array
from reductions.losses.base import ConeCount, Formula, Loss, times
from reductions.losses.conic import ONE, SEMIDEFINITE, ConicForm
from reductions.losses.domains import (
    Domain,
    Function,
    Limits,
    Slopes,
    ball,
    slots,
    triangle,
    unpacked,
)
from reductions.losses.entrywise import Piecewise
from reductions.losses.norms import singular_norm, singular_values


class Spectral(Loss):
    """Any of them can be bounded by one more row. One with no computing class is only listed."""

    is_spectral = is_two_sided = True
    is_smooth = False

    def epigraph(self) -> tuple[Loss, float]:
        return Limited(self), 1.0

    def recession(self) -> Loss | None:
        return None

    def cones(self, size: int) -> ConeCount | None:
        return None


@dataclass(frozen=True, eq=False)
class Limited(Spectral):
    """The ``loss`` of all the rows but the last is at most the last."""

    loss: Loss
    name = "spectral limit"
    is_constraint = is_only_listed = True
    can_fall = False

    @property
    def side(self) -> int:
        return self.loss.side

    def function(self) -> None:
        return None

    def conic(self, size: int) -> ConicForm | None:
        form = self.loss.conic(size)
        return form and form.limited(size - 1)

    def formula(self, rows: str) -> Formula:
        return [], [f"{self.loss.formula(rows)[0][0]} is at most the last row"]


@dataclass(frozen=True, eq=False)
class Peak(Spectral):
    """``weight`` times the largest singular value of the rows, read as a matrix of this shape.

    If it ``is_signed``, that is the sum of the ``count`` largest eigenvalues of the symmetric part.
    With a ``radius`` there is no weight, and no singular value may be larger.
    """

    shape: tuple[int, int]
    weight: float = 0.0
    is_signed: bool = False
    radius: float = math.inf
    count: float = 1.0
    is_symmetric: bool = False

    @property
    def name(self) -> str:
        if self.count != 1:
            return "lambda_sum_largest"
        return "largest eigenvalue" if self.is_signed else "spectral norm"

    @property
    def is_constraint(self) -> bool:
        return self.radius < math.inf

    @property
    def is_only_listed(self) -> bool:
        return self.count != 1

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
        shares = self.weight * np.clip(self.count - np.arange(order), 0.0, 1.0)[::-1]

        def trace(y: Array) -> Limits:
            cols = slots(order).diagonal()
            slopes = Slopes(np.zeros(order, int), cols, np.ones(order))
            return Limits(np.array([y[cols].sum() - shares.sum()]), slopes, True)

        def conjugate(y: Array) -> float:
            return 0.0 if self.count <= 1 or eigenvalues(y, order)[-1] <= self.weight else math.inf

        dual = Domain(limits=trace, order=order)
        return Function(Domain(), dual, lambda r: float(shares @ eigenvalues(r, order)), conjugate)

    def conic(self, size: int) -> ConicForm:
        """A level t lies above the spectrum. For a sum, t I + Z does, and Z >> 0 pays its trace."""
        form, (m, n) = ConicForm(size), self.shape
        level, height = (ONE, self.radius) if self.is_constraint else (form.unknowns(1), 1.0)
        if not self.is_constraint:
            form.pay(np.asarray(level), self.weight * self.count)
        i, j = np.divmod(cells := np.arange(m * n), n)
        if self.is_signed or self.is_symmetric:
            signs = (-1.0,) if self.is_signed else (-1.0, 1.0)
            cones = [form.matrix(n) for _ in signs]
            for rows, sign in zip(cones, signs, strict=True):
                form.add_entries(SEMIDEFINITE, rows, i, j, cells, sign)
        else:
            form.add_entries(SEMIDEFINITE, rows := form.matrix(m + n), i, m + j, cells, 2.0)
            cones = [rows]
        for rows in cones:
            form.add(SEMIDEFINITE, rows.diagonal(), level, height)
        if self.count != 1:
            excess = form.unknowns(n * (n + 1) // 2)
            for rows in (cones[0], form.matrix(n)):
                form.add(SEMIDEFINITE, rows[triangle(n)[:2]], excess)
            form.pay(excess[slots(n).diagonal()], self.weight)
        return form

    def recession(self) -> Loss:
        return Piecewise("equality") if self.is_constraint else self

    def formula(self, rows: str) -> Formula:
        call = f"{'lambda' if self.is_signed else 'sigma'}_max({rows})"
        call = call if self.count == 1 else f"lambda_sum_largest({rows}, {self.count:g})"
        if self.is_constraint:
            return [], [f"{call} <= {self.radius:.6g}"]
        return [times(self.weight, call)], []


@dataclass(frozen=True, eq=False)
class Fraction(Spectral):
    """``weight`` times trace(B' P^-1 B). The rows hold P, and then the ``width`` columns of B."""

    order: int
    width: int
    weight: float
    name = "matrix fraction"
    is_constraint = is_only_listed = True
    can_fall = False

    @property
    def side(self) -> int:
        return self.order

    def function(self) -> Function:
        n, count = self.order, self.order**2

        def parts(r: Array) -> tuple[Array, Array]:
            P = r[:count].reshape(n, n)
            return (P + P.T) / 2, r[count:].reshape(n, self.width)

        def value(r: Array) -> float:
            P, B = parts(r)
            try:
                return self.weight * float(np.sum(np.linalg.solve(np.linalg.cholesky(P), B) ** 2))
            except np.linalg.LinAlgError:
                return math.inf

        def conjugate(y: Array) -> float:
            Y, C = parts(y)
            return 0.0 if np.linalg.eigvalsh(Y + C @ C.T / (4 * self.weight))[-1] <= 0 else math.inf

        return Function(value=value, conjugate=conjugate)

    def conic(self, size: int) -> ConicForm:
        """It is the least trace of a T with [[P, B], [B', T]] >> 0."""
        form, n, m = ConicForm(size), self.order, self.width
        rows, cells = form.matrix(n + m), np.arange(n * m)
        form.add_entries(SEMIDEFINITE, rows, *np.divmod(np.arange(n * n), n), np.arange(n * n), 1.0)
        form.add_entries(SEMIDEFINITE, rows, cells // m, n + cells % m, n * n + cells, 2.0)
        T = form.unknowns(m * (m + 1) // 2)
        form.add(SEMIDEFINITE, rows[n:, n:][triangle(m)[:2]], T)
        form.pay(T[slots(m).diagonal()], self.weight)
        return form

    def formula(self, rows: str) -> Formula:
        return [times(self.weight, f"matrix_frac({rows})")], []


def eigenvalues(r: Array, order: int) -> Array:
    return np.asarray(np.linalg.eigvalsh(unpacked(r, order)[0]))
