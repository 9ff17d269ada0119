"""The functions of a matrix's spectrum, as costs and as limits."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.special

from reductions.arrays import Array
from reductions.losses.base import ConeCount, Formula, Loss, times
from reductions.losses.conic import ONE, SEMIDEFINITE, ConicForm, Kept
from reductions.losses.domains import (
    Domain,
    Function,
    Limits,
    Slopes,
    ball,
    by_entry,
    packed,
    slots,
    triangle,
    unpacked,
)
from reductions.losses.entrywise import Piecewise
from reductions.losses.matrices import Semidefinite
from reductions.losses.norms import singular_norm, singular_values
from reductions.rounding import EPSILON, ratio

_NEWTON_STEPS = 7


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
            return 0.0 if self.count <= 1 or _levels(y, order)[-1] <= self.weight else math.inf

        dual = Domain(limits=trace, order=order)
        return Function(Domain(), dual, lambda r: float(shares @ _levels(r, order)), conjugate)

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


@dataclass(frozen=True, eq=False)
class Smooth(Spectral):
    """``weight`` times a function of the symmetric parts of ``count`` matrices, which must be PSD.

    No symmetric cone holds it, so a cone program keeps it as it is.
    """

    order: int
    weight: float
    is_constraint = is_only_listed = can_fall = True
    count = 1

    @property
    def symmetric_order(self) -> int:
        return self.order

    @abstractmethod
    def measured(self, r: Array) -> tuple[float, Array]:
        """Return the value and the gradient at packed matrices."""

    @abstractmethod
    def function(self) -> Function: ...

    def least_worth(self, small: float, large: float) -> float:
        """Return about the least that it costs, if the data have sizes from one to the other."""
        return self.weight * small

    def conic(self, size: int) -> ConicForm:
        return ConicForm(size).keeping(self)

    def domain(self) -> tuple[Loss, float]:
        return Semidefinite(self.order), 1.0

    def formula(self, rows: str) -> Formula:
        return [times(self.weight, self.call.format(rows))], []

    @property
    @abstractmethod
    def call(self) -> str: ...


class EigenSum(Smooth):
    """The sum of one convex function over the eigenvalues."""

    has_positive_slopes = False

    @abstractmethod
    def at(self, t: Array) -> tuple[Array, Array]:
        """Return the function and its slope, at numbers that are not negative."""

    @abstractmethod
    def conjugate_at(self, y: Array) -> Array: ...

    @abstractmethod
    def nearest(self, v: Array, k: float) -> Array:
        """Return the t at which t plus k times the slope is v, which is the proximal map."""

    def measured(self, r: Array) -> tuple[float, Array]:
        levels, vectors = np.linalg.eigh(unpacked(r, self.order)[0])
        values, slopes = self.at(levels)
        return self.weight * float(values.sum()), self.weight * packed(vectors * slopes @ vectors.T)

    def function(self) -> Function:
        cone, order, w = Semidefinite(self.order).function(), self.order, self.weight
        return Function(
            cone.primal,
            Domain() if self.has_positive_slopes else cone.dual,
            lambda r: w * float(self.at(np.maximum(_levels(r, order), 0.0))[0].sum()),
            lambda y: w * float(self.conjugate_at(_levels(y, order) / w).sum()),
        )


@dataclass(frozen=True, eq=False)
class LogDet(EigenSum):
    """``aim`` is the size that the costs suggest for each diagonal entry, or else zero."""

    aim: float = 0.0
    name, call = "log-determinant", "(-log_det({}))"
    is_only_listed = False

    def at(self, t: Array) -> tuple[Array, Array]:
        return -np.log(t), -1 / t

    def conjugate_at(self, y: Array) -> Array:
        return np.asarray(-1 - np.log(-y))

    def nearest(self, v: Array, k: float) -> Array:
        larger = (np.abs(v) + np.hypot(v, 2 * math.sqrt(k))) / 2
        return np.where(v < 0, k / larger, larger)

    def function(self) -> Function:
        """Cholesky factors keep the digits of a matrix in mixed units."""

        def value(r: Array) -> float:
            try:
                roots = np.linalg.cholesky(unpacked(r, self.order)[0]).diagonal()
            except np.linalg.LinAlgError:
                return math.inf
            return -2 * self.weight * float(np.log(roots).sum())

        def blur(doubts: Array) -> Array:
            """Return a diagonal that dominates the doubts, in each row's own unit."""
            (E,) = unpacked(doubts, self.order)
            roots = np.sqrt(E.diagonal())
            return packed(np.diag(roots * (E @ ratio(1.0, roots))))

        return replace(
            super().function(),
            value=value,
            blur=blur,
            conjugate=lambda y: value(-y / self.weight) - self.weight * self.order,
        )


class Entropy(EigenSum):
    name, call = "matrix entropy", "(-von_neumann_entr({}))"
    has_positive_slopes = True

    def at(self, t: Array) -> tuple[Array, Array]:
        return -scipy.special.entr(t), 1 + np.log(t)

    def conjugate_at(self, y: Array) -> Array:
        return np.asarray(np.exp(y - 1))

    def nearest(self, v: Array, k: float) -> Array:
        return np.asarray(k * scipy.special.wrightomega(v / k - 1 - math.log(k)))


class InverseTrace(EigenSum):
    name, call = "inverse's trace", "tr_inv({})"
    can_fall = False

    def least_worth(self, small: float, large: float) -> float:
        return self.weight / large

    def at(self, t: Array) -> tuple[Array, Array]:
        return np.where(t > 0, 1 / t, np.inf), -1 / t**2

    def conjugate_at(self, y: Array) -> Array:
        return np.asarray(-2 * np.sqrt(np.maximum(-y, 0.0)))

    def nearest(self, v: Array, k: float) -> Array:
        """Newton's steps on t^2 (t - v) = k fall to the root, from within a factor of two."""
        t = np.where(v < 0, np.sqrt(k / np.maximum(-v, np.cbrt(k))), v + np.cbrt(k))
        for _ in range(_NEWTON_STEPS):
            t = t - (t * t * (t - v) - k) / (t * (3 * t - 2 * v))
        return t


class RelativeEntropy(Smooth):
    """trace(X log X - X log Y). Its conjugate has no formula, so its bounds come from tangents."""

    name, call, count = "quantum relative entropy", "quantum_rel_entr({})", 2

    def measured(self, r: Array) -> tuple[float, Array]:
        """The gradient is lowered by what rounding can do to it."""
        X, Y = unpacked(r, self.order)
        (p, U), (q, V) = np.linalg.eigh(X), np.linalg.eigh(Y)
        p, turned = np.maximum(p, 0.0), V.T @ X @ V
        value = -scipy.special.entr(p).sum() - turned.diagonal() @ np.log(q)
        steps = q[:, None] / q - 1
        differences = np.where(steps == 0, 1.0, np.log1p(steps) / steps) / q
        slopes = [
            U * (1 + np.log(p)) @ U.T - V * np.log(q) @ V.T,
            -V @ (differences * turned) @ V.T,
        ]
        blur = EPSILON * self.order * (p[-1] / p[0] + max(p[-1], q[-1]) / q[0])
        gradient = packed(np.array(slopes) - blur * np.eye(self.order))
        return self.weight * float(value), self.weight * gradient

    def function(self) -> Function:
        return replace(
            Semidefinite(self.order).function(),
            value=lambda r: self.measured(r)[0],
            conjugate=lambda y: math.inf,
        )


def _levels(r: Array, order: int) -> Array:
    return np.asarray(np.linalg.eigvalsh(unpacked(r, order)[0]))


def function_of(kept: Kept) -> Function:
    """Return f on the packed S, or else the indicator of f(S) <= t on S followed by t."""
    inner = (loss := kept.loss).function()
    if not kept.is_limited:
        return inner

    def limits(z: Array) -> Limits:
        value, slopes = loss.measured(z[:-1])
        is_inside = np.linalg.eigvalsh(unpacked(z[:-1], loss.order)).min() > 0
        excess = np.array([value - z[-1] if is_inside else np.inf])
        return Limits(excess, by_entry(np.zeros(len(z), int), np.append(slopes, -1.0)))

    def conjugate(y: Array) -> float:
        if not y[-1] < 0:
            return math.inf if y.any() else 0.0
        slopes = y[:-1] / -y[-1]
        is_inside = (
            not inner.dual.order or np.linalg.eigvalsh(unpacked(slopes, loss.order)).max() < 0
        )
        return -y[-1] * inner.conjugate(slopes) if is_inside else math.inf

    blur = None if (own := inner.blur) is None else lambda doubts: np.append(own(doubts[:-1]), 0.0)
    return Function(Domain(limits=limits), conjugate=conjugate, blur=blur)
