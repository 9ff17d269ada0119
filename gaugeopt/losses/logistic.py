"""The logistic and multinomial losses, each with a linear ``tilt`` that carries the labels."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, wrightomega, xlogy

from gaugeopt.losses.hessians import Coupling, Hessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_SMOOTH_CURVATURE
from reductions.arrays import Array, Values

_NEWTON_STEPS, _SETTLED = 60, 1e-8
"""A proximal map stops after a step this short, which leaves an error of its square."""


def _negative_entropy(probabilities: Array) -> Array:
    clipped = np.clip(probabilities, 0.0, 1.0)
    return np.asarray(xlogy(clipped, clipped))


def _are_probabilities(p: Array) -> bool:
    return bool(p.min() >= -DOMAIN_SLACK and p.max() <= 1 + DOMAIN_SLACK)


@dataclass(frozen=True, eq=False)
class LogisticLoss:
    """The sum of weights * log(1 + exp(r)) + tilt * r."""

    weights: Values
    tilt: Values = 0.0

    def demands(self, offset: Array) -> tuple[float, float]:
        return (math.sqrt(len(offset)),) * 2

    def evaluate(self, r: Array) -> tuple[float, Array]:
        small = np.exp(-np.abs(r))
        values = self.weights * (np.maximum(r, 0) + np.log1p(small)) + self.tilt * r
        probabilities = np.where(r > 0, 1.0, small) / (1 + small)
        return float(values.sum()), self.weights * probabilities + self.tilt

    def curvature(self, r: Array, gradient: Array) -> Values:
        p = (gradient - self.tilt) / self.weights
        return self.weights * (p * (1 - p) + LEAST_SMOOTH_CURVATURE)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        small = np.exp(-np.abs(r))
        return Hessian(self.weights * small / (1 + small) ** 2)

    def value(self, r: Array) -> float:
        return self.evaluate(r)[0]

    def nearest(self, r: Array, stiffness: Values) -> Array:
        """Solve u + a sigmoid(u) = v. From the side of the inflection, no step overshoots."""
        a, v = self.weights / stiffness, r - self.tilt / stiffness
        u = np.clip(0.0, v - a, v)
        for _ in range(_NEWTON_STEPS):
            p = expit(u)
            u -= (step := (u + a * p - v) / (1 + a * p * (1 - p)))
            if np.abs(step).max() <= _SETTLED:
                break
        return np.asarray(u)

    def conjugate(self, y: Array) -> float:
        p = (y - self.tilt) / self.weights
        if not _are_probabilities(p):
            return np.inf
        return float((self.weights * (_negative_entropy(p) + _negative_entropy(1 - p))).sum())


@dataclass(frozen=True, eq=False)
class SoftmaxLoss:
    """The sum of weights * log(sum(exp(r))) over runs of ``width`` rows, plus tilt'r."""

    weights: Array
    width: int
    tilt: Values = 0.0

    def demands(self, offset: Array) -> tuple[float, float]:
        return (math.sqrt(len(offset)),) * 2

    def evaluate(self, r: Array) -> tuple[float, Array]:
        scores = r.reshape(-1, self.width)
        peak = scores.max(axis=1)
        shares = scores - peak[:, None]
        totals = np.exp(shares, out=shares).sum(axis=1)
        shares *= (self.weights / totals)[:, None]
        value, gradient = self.weights @ (peak + np.log(totals)), shares.ravel()
        if np.ndim(self.tilt):
            value += self.tilt @ r
            gradient += self.tilt
        return float(value), gradient

    def _probabilities(self, y: Array) -> Array:
        return np.asarray((y - self.tilt).reshape(-1, self.width) / self.weights[:, None])

    def curvature(self, r: Array, gradient: Array) -> Values:
        p = self._probabilities(gradient)
        return (self.weights[:, None] * (p * (1 - p) + LEAST_SMOOTH_CURVATURE / self.width)).ravel()

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        p = self._probabilities(gradient)
        runs = Coupling(np.arange(len(r)) // self.width, p.ravel(), -self.weights)
        return Hessian((self.weights[:, None] * p).ravel(), (runs,))

    def value(self, r: Array) -> float:
        return self.evaluate(r)[0]

    def nearest(self, r: Array, stiffness: float) -> Array:
        """Solve u + a exp(u - L) = v by Wright's omega, raising L to log(sum(exp(u)))."""
        a = (self.weights / stiffness)[:, None]
        v = (r - self.tilt / stiffness).reshape(-1, self.width)
        level = logsumexp(v, axis=1, keepdims=True) - a
        for _ in range(_NEWTON_STEPS):
            moves = wrightomega(v + np.log(a) - level)
            slopes = moves / (1 + moves)
            step = (moves.sum(axis=1, keepdims=True) - a) / slopes.sum(axis=1, keepdims=True)
            level += step
            if np.abs(step).max() <= _SETTLED:
                break
        return np.asarray(v - moves + step * slopes).ravel()

    def conjugate(self, y: Array) -> float:
        p = self._probabilities(y)
        if not _are_probabilities(p) or np.abs(p.sum(axis=1) - 1).max() > DOMAIN_SLACK:
            return np.inf
        return float(self.weights @ _negative_entropy(p).sum(axis=1))
