"""Sums of p-norms, and balls in them. Both rest on the projection onto such a ball."""

import math
from dataclasses import dataclass

import numpy as np

from gaugeopt.losses.hessians import Coupling, Hessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_CURVATURE, LEAST_RADIUS
from reductions.arrays import Array, Values, accumulate
from reductions.losses.norms import PowerNorms

_NEWTON_STEPS, _SETTLED = 100, 1e-8
"""Newton's method stops after a step this short, which leaves an error of its square."""

_TINY = float(np.finfo(float).tiny)


def _log_root(log_v: Array, log_a: Values, k: float) -> tuple[Array, Array]:
    """Return log(u) for u + a u^k = v, and the share of v that the second summand has.

    The logarithm of the left side is convex in log(u), so from above no step overshoots.
    """
    x = np.minimum(log_v, (log_v - log_a) / k)
    for _ in range(_NEWTON_STEPS):
        first, second = np.exp(x - log_v), np.exp(log_a + k * x - log_v)
        total = first + second
        x -= (step := np.log(total) * total / (first + k * second))
        if not np.abs(step).max(initial=0.0) * max(k, 1.0) > _SETTLED:
            break
    return x, np.exp(log_a + k * x - log_v)


def power_root(v: Array, a: Values, k: float) -> Array:
    """Return the u >= 0 with u + a u^k = v, for v >= 0 and positive a and k."""
    return np.asarray(np.exp(_log_root(np.log(v.clip(min=_TINY)), np.log(a), k)[0]) * (v > 0))


@dataclass(frozen=True, eq=False)
class _Projection:
    """A point as its projection ``inside`` the balls, plus the step ``outside``.

    The projection's Jacobian is diag(``kept``) - n n' / ``give`` for each group's ``normal`` n.
    """

    inside: Array
    outside: Array
    kept: Array
    normal: Array
    give: Array


def _projected(f: PowerNorms, r: Array, radii: Array, p: float) -> _Projection:
    """Find the multiplier of each ball, by Newton's method on its logarithm within a bracket."""
    labels, count, k = f.labels, len(radii), p - 1
    norms = f.norms(r, p)
    is_cut = (norms > radii) & (radii > 0)
    units, used = np.where(is_cut, radii, 1.0), is_cut[labels] & (r != 0)
    own, log_v = labels[used], np.log(np.abs(r[used])) - np.log(units)[labels[used]]
    # The multiplier is the dual norm of the step, in units of the radius.
    high = np.log(np.where(is_cut, f.norms(r, p / k) / units, 1.0))
    excess = np.where(is_cut, (norms - radii) / units, 1.0)
    low = np.log(excess / np.bincount(labels, minlength=count))
    log_a = high + np.log(excess / (1 + excess))
    for _ in range(_NEWTON_STEPS):
        x, shares = _log_root(log_v, log_a[own], k)
        peaks = np.where(is_cut, -np.inf, 0.0)
        np.maximum.at(peaks, own, x)
        parts = np.exp(p * (x - peaks[own]))
        totals = np.where(is_cut, accumulate(own, parts, count), 1.0)
        misses = peaks + np.log(totals) / p
        if np.abs(misses).max() <= DOMAIN_SLACK:
            break
        slopes = accumulate(own, parts * shares / (1 + (k - 1) * shares), count) / totals
        low, high = np.where(misses > 0, log_a, low), np.where(misses < 0, log_a, high)
        trial = log_a + misses / slopes.clip(min=_TINY**0.5)
        log_a = np.where((low <= trial) & (trial <= high), trial, (low + high) / 2)
    is_open = radii[labels] > 0
    inside, outside, kept, normal = r * is_open, r * ~is_open, 1.0 * is_open, np.zeros(len(r))
    kept[is_cut[labels]] = float(p > 2)
    inside[used] = np.copysign(units[own] * np.exp(x - misses[own]), r[used])
    outside[used] = r[used] * shares
    kept[used] = (1 - shares).clip(min=0.0) / (1 + (k - 1) * shares)
    slope = np.copysign(np.exp(k * x), r[used])
    normal[used] = kept[used] * slope
    return _Projection(inside, outside, kept, normal, accumulate(own, normal[used] * slope, count))


@dataclass(frozen=True, eq=False)
class PowerNormsLoss:
    """The norms or balls that ``f`` describes."""

    f: PowerNorms
    is_separable = False

    def value(self, r: Array) -> float:
        f = self.f
        return 0.0 if f.is_constraint else float(f.sizes @ f.norms(r, f.exponent))

    def conjugate(self, y: Array) -> float:
        polars = self.f.norms(y, self.f.dual_exponent)
        if self.f.is_constraint:
            return float(self.f.sizes @ polars)
        return 0.0 if (polars <= (1 + DOMAIN_SLACK) * self.f.sizes).all() else math.inf

    def demands(self, offset: Array) -> tuple[float, float]:
        named, radius = (float(np.linalg.norm(own)) for own in (offset, self.f.sizes))
        return named, max(named, radius * self.f.is_constraint)

    def envelope(self, stiffness: float) -> "_Envelope":
        return _Envelope(self.f, stiffness)

    def violation(self, r: Array, scales: Array) -> float:
        if not (f := self.f).is_constraint:
            return 0.0
        units = np.maximum(f.sizes, LEAST_RADIUS * f.norms(scales, f.exponent))
        return max(float(((f.norms(r, f.exponent) - f.sizes) / units).max()), 0.0)


@dataclass(frozen=True, eq=False)
class _Envelope:
    """The gradient is the step outside a ball, or for a norm the projection onto its dual ball."""

    f: PowerNorms
    stiffness: float

    def _projection(self, r: Array) -> _Projection:
        if (f := self.f).is_constraint:
            return _projected(f, r, f.sizes, f.exponent)
        return _projected(f, r, f.sizes / self.stiffness, f.dual_exponent)

    def evaluate(self, r: Array) -> tuple[float, Array]:
        found = self._projection(r)
        step = found.outside if self.f.is_constraint else found.inside
        y = self.stiffness * step
        return float(y @ step / 2 if self.f.is_constraint else y @ (r - step / 2)), y

    def curvature(self, r: Array, gradient: Array) -> Values:
        secant = np.divide(gradient, r, out=np.full(len(r), self.stiffness), where=r != 0)
        return np.clip(secant, LEAST_CURVATURE * self.stiffness, self.stiffness)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        found, rho, labels = self._projection(r), self.stiffness, self.f.labels
        weights = np.divide(rho, found.give, out=np.zeros(len(found.give)), where=found.give > 0)
        if self.f.is_constraint:
            return Hessian(rho * (1 - found.kept), (Coupling(labels, found.normal, weights),))
        return Hessian(rho * found.kept, (Coupling(labels, found.normal, -weights),))
