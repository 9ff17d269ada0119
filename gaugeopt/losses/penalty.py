"""Calculus for h, the increasing convex function that is applied to a norm."""

import math

import numpy as np
import scipy.optimize

from gaugeopt.losses.protocols import DOMAIN_SLACK
from reductions.arrays import Array, Values
from reductions.losses.base import Penalty
from reductions.rounding import EPSILON


def value(h: Penalty, t: float) -> float:
    """Return h(t), ignoring the radius."""
    return h.slope * t + (h.coefficient * t**h.exponent if h.coefficient else 0.0)


def slope(h: Penalty, t: float) -> float:
    """Return h'(t), ignoring the radius."""
    return h.slope + (h.coefficient * h.exponent * t ** (h.exponent - 1) if h.coefficient else 0.0)


def curvature(h: Penalty, t: float) -> float:
    """Return h''(t), ignoring the radius, and zero at t = 0."""
    return (slope(h, t) - h.slope) * (h.exponent - 1) / t if t else 0.0


def conjugate(h: Penalty, polar: float) -> float:
    """Return the maximum of polar t - h(t) over 0 <= t <= radius."""
    excess = polar - h.slope
    if excess <= 0:
        return 0.0
    best = h.radius
    if h.coefficient:
        logarithm = math.log(excess / (h.coefficient * h.exponent)) / (h.exponent - 1)
        best = min(best, math.exp(logarithm) if logarithm < 230 / h.exponent else math.inf)
    if best == math.inf:
        return 0.0 if excess <= DOMAIN_SLACK * abs(h.slope) else math.inf
    return excess * best - (h.coefficient * best**h.exponent if h.coefficient else 0.0)


def shrunk(h: Penalty, sizes: Array, weights: Values, stiffness: float) -> Array:
    """Return the u >= 0 that minimises h(weights'u) + stiffness |u - sizes|^2 / 2."""

    def at(price: float) -> Array:
        return np.asarray(np.maximum(sizes - (price / stiffness) * weights, 0.0))

    def total(price: float) -> float:
        return float(np.sum(weights * at(price)))

    price = h.slope
    if h.is_linear or total(price) == 0:
        return at(price)
    highest = 2 * float(np.max(sizes / weights)) * stiffness
    precision = {"xtol": np.finfo(float).tiny, "rtol": 4 * EPSILON, "disp": False}
    if h.coefficient:
        price = scipy.optimize.brentq(lambda p: p - slope(h, total(p)), price, highest, **precision)
    if total(price) > h.radius:
        price = scipy.optimize.brentq(lambda p: total(p) - h.radius, price, highest, **precision)
    return at(price)
