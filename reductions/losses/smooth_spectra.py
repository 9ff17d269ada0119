"""Smooth functions of a matrix's spectrum, which a cone program keeps as they are."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from reductions.arrays import Array
from reductions.losses.base import Formula, Loss, times
from reductions.losses.conic import ConicForm, Kept
from reductions.losses.domains import (
    Domain,
    Function,
    Limits,
    by_entry,
    packed,
    unpacked,
)
from reductions.losses.matrices import Semidefinite
from reductions.losses.spectra import Spectral, eigenvalues
from reductions.rounding import EPSILON, ratio

_NEWTON_STEPS = 7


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
            lambda r: w * float(self.at(np.maximum(eigenvalues(r, order), 0.0))[0].sum()),
            lambda y: w * float(self.conjugate_at(eigenvalues(y, order) / w).sum()),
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
