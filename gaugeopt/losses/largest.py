"""Sums of the largest rows, as `Largest` describes them.

The proximal map at a price lowers each row by at most that price, to one level, so that the cuts
add up to the count times the price.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.builder import Argument, Builder, DualReader, weighted_sum
from gaugeopt.losses.hessians import Coupling, Hessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_CURVATURE, LEAST_RADIUS
from reductions.arrays import Array, Values
from reductions.losses.largest import Largest
from reductions.rounding import EXACT, ratio

_NEWTON_STEPS = 100
"""The excess over a limit is convex and piecewise linear in the price, so a few steps are exact."""


def _shares(runs: Array, prices: Array, count: float) -> Array:
    """Return each row's cut over its run's price. These are between zero and one."""
    last = runs.shape[1] - math.ceil(count)
    # Measured from the last row that counts, a small price loses no digits.
    heights = np.clip((runs - np.partition(runs, last)[:, [last]]) / prices[:, None], -1.0, 1.0)
    # As all rise together, one below zero starts to count at its kink, and one above it stops.
    kinks = np.where(heights < 0, -heights, 1 - heights)
    order = np.argsort(kinks)
    kinks, changes = (
        np.take_along_axis(a, order, 1) for a in (kinks, np.where(heights < 0, 1, -1))
    )
    slopes = np.sum(heights >= 0, axis=1, keepdims=True) + np.cumsum(changes, axis=1) - changes
    totals = np.cumsum(slopes * np.diff(kinks, prepend=0.0), axis=1)
    totals += np.maximum(heights, 0.0).sum(axis=1, keepdims=True)
    at = np.arange(len(runs)), np.sum(totals[:, :-1] < count, axis=1)
    rise = kinks[at] - (totals[at] - count) / np.maximum(slopes[at], 1)
    return np.asarray(np.clip(heights + rise[:, None], 0.0, 1.0))


@dataclass(frozen=True, eq=False)
class LargestLoss:
    f: Largest
    is_separable = False

    def runs(self, r: Array) -> Array:
        return r[: len(self.f.weights) * self.f.width].reshape(-1, self.f.width)

    def total(self, runs: Array) -> float:
        last = self.f.width - (whole := math.ceil(self.f.count))
        top = np.partition(runs, last)[:, last:]
        return float(self.f.weights @ (top.sum(axis=1) - (whole - self.f.count) * top[:, 0]))

    def value(self, r: Array) -> float:
        return 0.0 if self.f.is_constraint else self.total(self.runs(r))

    def conjugate(self, y: Array) -> float:
        runs, caps = self.runs(y), self.f.weights * (-y[-1] if self.f.is_constraint else 1.0)
        totals = np.abs(runs.sum(axis=1) / self.f.count - caps)
        misses = np.max([-runs.min(axis=1), runs.max(axis=1) - caps, totals], axis=0)
        return 0.0 if (misses <= DOMAIN_SLACK * caps).all() else math.inf

    def violation(self, r: Array, scales: Array) -> float:
        if not self.f.is_constraint:
            return 0.0
        size = max(scales[-1], LEAST_RADIUS * self.total(self.runs(scales)))
        return max(self.total(self.runs(r)) - float(r[-1]), 0.0) / size

    def envelope(self, stiffness: Values) -> "_Envelope":
        return _Envelope(self, float(stiffness))

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        """Each row is its run's level, plus an excess that is paid for, less a shortfall."""
        f, units = self.f, self.runs(argument.sizes)
        owners = np.arange(units.size) // f.width
        levels = builder.free(units.mean(axis=1))
        excess, shortfall = (builder.nonnegative(units.ravel()) for _ in range(2))
        rows = builder.total(levels[owners], excess, -shortfall)
        total = builder.total(
            weighted_sum(f.count * f.weights, levels), weighted_sum(f.weights[owners], excess)
        )
        if f.is_constraint:
            return builder.tie(argument, sp.vstack([rows, total], format="csr"))
        builder.pay(1.0, total)
        return builder.tie(argument, rows)


@dataclass(frozen=True, eq=False)
class _Envelope:
    loss: LargestLoss
    stiffness: float

    def _normal(self, shares: Array) -> Array:
        """Return how a limit's cuts, and its last row's, follow its price."""
        is_level = (shares > 0) & (shares < 1)
        mean = shares[is_level].sum() / max(is_level.sum(), 1)
        return np.append(self.loss.f.weights * np.where(is_level, mean, shares), -1.0)

    def _cut(self, r: Array) -> tuple[Array, float]:
        """Return each row's share of its run's weight, and the price."""
        f, runs = self.loss.f, self.loss.runs(r)
        if not f.is_constraint:
            return _shares(runs, f.weights / self.stiffness, f.count), 1 / self.stiffness
        price, shares, slope = 0.0, 0 * runs, 1 + max(f.count, 1.0) * f.weights[0] ** 2
        for _ in range(_NEWTON_STEPS):
            step = (self.loss.total(runs - price * f.weights * shares) - r[-1] - price) / slope
            if not step > EXACT * price:
                break
            shares = _shares(runs, (price := price + step) * f.weights, f.count)
            slope = float(np.sum(self._normal(shares) ** 2))
        return shares, price

    def evaluate(self, r: Array) -> tuple[float, Array]:
        (shares, price), f = self._cut(r), self.loss.f
        step = np.append(price * f.weights[:, None] * shares, [-price] * f.is_constraint)
        return self.loss.value(r - step) + self.stiffness * float(
            step @ step
        ) / 2, self.stiffness * step

    def curvature(self, r: Array, gradient: Array) -> Values:
        return np.maximum(self.hessian(r, gradient).diagonal, LEAST_CURVATURE * self.stiffness)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        """The rows at a run's level move together."""
        (shares, price), f, rho = self._cut(r), self.loss.f, self.stiffness
        is_level = (shares > 0) & (shares < 1)
        marks = np.append(1.0 * is_level, [0.0] * f.is_constraint)
        runs = np.minimum(np.arange(len(r)) // f.width, len(shares) - 1)
        couplings = [Coupling(runs, marks, -ratio(rho, is_level.sum(axis=1)))]
        if f.is_constraint and price:
            normal = self._normal(shares)
            couplings.append(Coupling(runs, normal, np.array([rho / (normal @ normal)])))
        return Hessian(rho * marks, tuple(couplings))
