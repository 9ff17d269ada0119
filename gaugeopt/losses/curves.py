"""Exponentials, logarithms, entropies and powers of each row, as `Curve` describes them.

The exponential is smooth. The others bend without limit near zero or far from it, so the solvers
take their envelopes.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.special import wrightomega, xlogy

from gaugeopt.losses.hessians import Hessian
from gaugeopt.losses.powers import power_root
from gaugeopt.losses.protocols import DOMAIN_SLACK, FINEST_ROW, LEAST_SMOOTH_CURVATURE
from reductions.arrays import Array, Values

_LARGEST_EXPONENT = 150.0
"""Past this the exponential goes on as a line, so that sums of squared gradients stay finite."""


_INSIDE = 0.01
"""A row is inside its domain at this share of its margin, which is far above its rounding."""

_OUTSIDE = 2.0
"""A row outside its domain counts as a violation of at least this many times the tolerance."""


def _exp(r: Values) -> Array:
    return np.asarray(np.exp(np.minimum(r, _LARGEST_EXPONENT)))


@dataclass(frozen=True, eq=False)
class CurveLoss:
    """``level`` plus the sum of weights * phi(r) + tilt * r."""

    weights: Values
    tilt: Values = 0.0
    level: float = 0.0
    exponent: float = 2.0

    def demands(self, offset: Array) -> tuple[float, float]:
        """Return how far the loss moves its rows from these constants, and all that it names."""
        return (float(np.linalg.norm(offset)),) * 2

    def size(self, rows: Array, offset: Array) -> float:
        """Return how much the value changes over the rows' typical sizes."""
        raise NotImplementedError

    def resolution(self, rows: Array, offset: Array) -> float:
        """Return what the value is compared with near zero."""
        return float(FINEST_ROW ** (self.exponent - 1) * self.size(rows, offset))

    def _within(self, excess: Array) -> bool:
        """Test that a multiplier is not beyond a limit of its domain, but for rounding."""
        return bool((excess <= DOMAIN_SLACK * np.abs(self.tilt)).all())


@dataclass(frozen=True, eq=False)
class ExpLoss(CurveLoss):
    """phi(r) = exp(r). With the counts as a negative tilt, it is the Poisson loss."""

    def demands(self, offset: Array) -> tuple[float, float]:
        counts = np.broadcast_to(-self.tilt / self.weights, len(offset))
        aims = np.log(counts, out=np.minimum(offset, 0.0), where=counts > 0)
        return (max(math.sqrt(len(offset)), float(np.linalg.norm(aims - offset))),) * 2

    def size(self, rows: Array, offset: Array) -> float:
        counts = np.broadcast_to(np.abs(self.tilt), len(rows)).sum()
        return float(counts or np.sum(self.weights * np.exp(np.minimum(offset, 0.0))))

    def evaluate(self, r: Array) -> tuple[float, Array]:
        rates = self.weights * _exp(r)
        values = rates * (1 + np.maximum(r - _LARGEST_EXPONENT, 0.0)) + self.tilt * r
        return float(values.sum()) + self.level, rates + self.tilt

    def curvature(self, r: Array, gradient: Array) -> Values:
        """Average the curvature here and at the row's own minimum, which may be far larger."""
        mean = (self.weights * _exp(r) + np.maximum(-self.tilt, 0.0)) / 2
        return mean + LEAST_SMOOTH_CURVATURE * np.minimum(self.weights, mean.mean())

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        return Hessian(self.weights * _exp(r))

    def value(self, r: Array) -> float:
        return self.evaluate(r)[0]

    def nearest(self, r: Array, stiffness: Values) -> Array:
        """Solve u + a exp(u) = v by Wright's omega, in the form that does not cancel."""
        v, shift = r - self.tilt / stiffness, np.log(self.weights / stiffness)
        move = wrightomega(v + shift)
        return np.where(move > 1, np.log(np.maximum(move, 1.0)) - shift, v - move)

    def conjugate(self, y: Array) -> float:
        if not self._within(self.tilt - y):
            return math.inf
        rates = np.maximum(y - self.tilt, 0.0)
        return float((xlogy(rates, rates / self.weights) - rates).sum()) - self.level


@dataclass
class Margin:
    """How far above zero the solvers hold each row, in a solve to the tolerance ``tol``.

    It changes their steps alone. The value and the conjugate are those of the loss as written.
    """

    widths: Values = float(np.finfo(float).tiny) ** 0.25
    tol: float = 1.0


@dataclass(frozen=True, eq=False)
class SteepLoss(CurveLoss):
    """A curve that is known by its proximal map. With a ``margin``, its domain is r >= 0."""

    margin: Margin | None = None
    is_separable: ClassVar[bool] = True

    def values(self, u: Array) -> Array:
        """Return weights * phi(u)."""
        raise NotImplementedError

    def slopes(self, u: Array) -> Array:
        """Return the first derivatives of that."""
        raise NotImplementedError

    def shares(self, u: Array, stiffness: Values) -> Array:
        """Return c / (c + stiffness), for the second derivatives c."""
        raise NotImplementedError

    def shrunk(self, v: Array, amounts: Values) -> Array:
        """Return the u that minimises amounts * phi(u) + (u - v)^2 / 2."""
        raise NotImplementedError

    def value(self, r: Array) -> float:
        """A row outside the domain counts as at its margin, and as a violation."""
        if self.margin:
            r = np.where(r > _INSIDE * self.margin.widths, r, self.margin.widths)
        return float((self.values(r) + self.tilt * r).sum()) + self.level

    def violation(self, r: Array, scales: Array) -> float:
        if not self.margin or not (outside := r <= _INSIDE * self.margin.widths).any():
            return 0.0
        return _OUTSIDE * self.margin.tol + float(np.abs(r / scales)[outside].max())

    def pooled(self, squares: Array, constants: Array) -> Array:
        return squares

    def envelope(self, stiffness: Values) -> "_Envelope":
        return _Envelope(self, stiffness, self.margin.widths if self.margin else -math.inf)

    def nearest(self, r: Array, stiffness: Values) -> Array:
        return self.envelope(stiffness).nearest(r)

    def pushes(self, y: Array) -> Array:
        """Return the part of each multiplier that holds its row at the margin."""
        assert self.margin
        edge = np.broadcast_to(self.margin.widths, len(y))
        return np.asarray(np.maximum(self.slopes(edge) + self.tilt - y, 0.0))


@dataclass(frozen=True, eq=False)
class _Envelope:
    """The Moreau envelope of a loss whose rows are at least ``edges``."""

    loss: SteepLoss
    stiffness: Values
    edges: Values

    def nearest(self, r: Array) -> Array:
        loss, rho = self.loss, self.stiffness
        u = loss.shrunk(r - loss.tilt / rho, loss.weights / rho)
        return np.asarray(np.maximum(u, self.edges))

    def evaluate(self, r: Array) -> tuple[float, Array]:
        loss, u = self.loss, self.nearest(r)
        # The curve's own slope is in the conjugate's domain, whatever r - u has lost to rounding.
        y = loss.slopes(u) + loss.tilt
        y = np.where(u > self.edges, y, np.minimum(y, self.stiffness * (r - u)))
        values = loss.values(u) + loss.tilt * u + y * y / (2 * self.stiffness)
        return float(values.sum()) + loss.level, y

    def _second(self, r: Array) -> Array:
        u = self.nearest(r)
        shares = np.where(u > self.edges, self.loss.shares(u, self.stiffness), 1.0)
        return np.asarray(self.stiffness * shares)

    def curvature(self, r: Array, gradient: Array) -> Values:
        return np.maximum(self._second(r), LEAST_SMOOTH_CURVATURE * self.stiffness)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        return Hessian(self._second(r))


@dataclass(frozen=True, eq=False)
class LogLoss(SteepLoss):
    """phi(r) = -log(r). A row without a weight is only kept in the domain."""

    margin: Margin | None = field(default_factory=Margin)

    @property
    def least_gain(self) -> float:
        return float(np.min(self.weights, where=np.asarray(self.weights) > 0, initial=math.inf))

    def demands(self, offset: Array) -> tuple[float, float]:
        aims = np.maximum(offset, 0.0)
        np.divide(self.weights, self.tilt, out=aims, where=np.asarray(self.tilt) > 0)
        moved = float(np.linalg.norm(aims - offset))
        return moved, max(moved, float(np.linalg.norm(offset)))

    def size(self, rows: Array, offset: Array) -> float:
        weights = np.broadcast_to(self.weights, len(rows)).sum()
        return float(weights or np.sum(np.abs(self.tilt) * rows))

    def values(self, u: Array) -> Array:
        return np.asarray(-self.weights * np.log(u))

    def slopes(self, u: Array) -> Array:
        return np.asarray(-self.weights / u)

    def shares(self, u: Array, stiffness: Values) -> Array:
        return np.asarray(self.weights / (self.weights + stiffness * u * u))

    def shrunk(self, v: Array, amounts: Values) -> Array:
        larger = (np.abs(v) + np.sqrt(v * v + 4 * amounts)) / 2
        return np.asarray(np.divide(amounts, larger, out=larger, where=v < 0))

    def conjugate(self, y: Array) -> float:
        if not self._within(y - self.tilt):
            return math.inf
        w, rates = self.weights, np.maximum(self.tilt - y, 0.0)
        return float((xlogy(w, w) - xlogy(w, rates) - w).sum()) - self.level


@dataclass(frozen=True, eq=False)
class EntropyLoss(SteepLoss):
    """phi(r) = r log(r)."""

    margin: Margin | None = field(default_factory=Margin)

    def demands(self, offset: Array) -> tuple[float, float]:
        """The loss grows so slowly that any other data overrule its own minimum."""
        aims = _exp(-1 - self.tilt / self.weights)
        needed = float(np.linalg.norm(np.minimum(offset, 0.0)))
        return needed, float(np.linalg.norm(np.hypot(aims, offset)))

    def size(self, rows: Array, offset: Array) -> float:
        return float(np.sum(self.weights * rows))

    def values(self, u: Array) -> Array:
        return np.asarray(self.weights * u * np.log(u))

    def slopes(self, u: Array) -> Array:
        return np.asarray(self.weights * (np.log(u) + 1))

    def shares(self, u: Array, stiffness: Values) -> Array:
        return np.asarray(self.weights / (self.weights + stiffness * u))

    def shrunk(self, v: Array, amounts: Values) -> Array:
        return np.asarray(amounts * wrightomega(v / amounts - 1 - np.log(amounts)))

    def conjugate(self, y: Array) -> float:
        with np.errstate(over="ignore"):
            rows = self.weights * np.exp((y - self.tilt) / self.weights - 1)
            return float(rows.sum()) - self.level


@dataclass(frozen=True, eq=False)
class PowerLoss(SteepLoss):
    """phi(r) = |r|^exponent, or zero below zero unless it ``is_even``."""

    is_even: bool = True

    def _sizes(self, u: Array) -> Array:
        return np.asarray(np.abs(u) if self.is_even else np.maximum(u, 0.0))

    def size(self, rows: Array, offset: Array) -> float:
        return float(self.values(rows).sum())

    def resolution(self, rows: Array, offset: Array) -> float:
        at_zero = super().resolution(np.abs(offset), offset) or math.inf
        return min(super().resolution(rows, offset), at_zero)

    def values(self, u: Array) -> Array:
        return np.asarray(self.weights * self._sizes(u) ** self.exponent)

    def slopes(self, u: Array) -> Array:
        p = self.exponent
        return np.asarray(np.copysign(self.weights * p * self._sizes(u) ** (p - 1), u))

    def shares(self, u: Array, stiffness: Values) -> Array:
        bends, sizes = (self.exponent - 1) * np.abs(self.slopes(u)), stiffness * np.abs(u)
        at_zero = np.full(len(u), float(self.exponent < 2))
        return np.asarray(np.divide(bends, bends + sizes, out=at_zero, where=bends + sizes > 0))

    def shrunk(self, v: Array, amounts: Values) -> Array:
        u = power_root(np.abs(v), amounts * self.exponent, self.exponent - 1)
        return np.asarray(np.where(v > 0, u, -u if self.is_even else v))

    def conjugate(self, y: Array) -> float:
        p, own = self.exponent, y - self.tilt
        if not (self.is_even or self.margin or self._within(-own)):
            return math.inf
        with np.errstate(over="ignore"):
            rows = self.weights * (self._sizes(own) / (p * self.weights)) ** (p / (p - 1))
            return float((p - 1) * rows.sum()) - self.level
