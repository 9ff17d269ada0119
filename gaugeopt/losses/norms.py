"""Nonsmooth losses that couple their rows: functions of norms, and balls."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gaugeopt.conic.builder import Argument, Builder, DualReader, weighted_sum
from gaugeopt.losses import penalty, singular
from gaugeopt.losses.hessians import Coupling, Hessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_CURVATURE, LEAST_RADIUS
from reductions.arrays import Array, Values, accumulate
from reductions.losses.base import Penalty

_AT_RADIUS = 1e-9
"""A norm this close to its radius, relatively, was put there by the proximal map."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """The Moreau envelope of a loss, from its proximal map ``nearest`` and its ``value``.

    ``moved`` returns the Jacobian of ``r - nearest(r)``, times a given factor.
    """

    nearest: Callable[[Array], Array]
    value: Callable[[Array], float]
    moved: Callable[[Array, float], Hessian]
    stiffness: float

    def evaluate(self, r: Array) -> tuple[float, Array]:
        u = self.nearest(r)
        step = r - u
        return self.value(u) + self.stiffness * float(step @ step) / 2, self.stiffness * step

    def curvature(self, r: Array, gradient: Array) -> Values:
        secant = np.divide(gradient, r, out=np.full(len(r), self.stiffness), where=r != 0)
        return np.clip(secant, LEAST_CURVATURE * self.stiffness, self.stiffness)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        return self.moved(r, self.stiffness)


def group_lengths(labels: Array, r: Array, count: int) -> Array:
    """Return the Euclidean norm of the rows with each label."""
    if count == 1:
        return np.array([np.linalg.norm(r)])
    return np.sqrt(accumulate(labels, r * r, count))


def _resized(labels: Array, r: Array, lengths: Array, targets: Array) -> Array:
    ratio = np.divide(targets, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    return r * (ratio[0] if len(ratio) == 1 else ratio[labels])


def _resizing(labels: Array, r: Array, lengths: Array, targets: Array, radial: Array) -> Hessian:
    """Return the Jacobian of resizing each group, whose target has the derivative ``radial``."""
    safe = np.where(lengths > 0, lengths, 1.0)
    across = np.where(lengths > 0, targets / safe, radial)
    return Hessian(across[labels], (Coupling(labels, r / safe[labels], radial - across),))


def _excess(sizes: Values, radii: Values, typical: Values) -> float:
    return max(float(np.max((sizes - radii) / np.maximum(radii, LEAST_RADIUS * typical))), 0.0)


@dataclass(frozen=True, eq=False)
class _PenalisedNorm:
    """h(norm(r)), for a subclass's ``norm``, its dual ``polar`` and its proximal map."""

    h: Penalty
    is_separable = False

    def norm(self, r: Array) -> float:
        raise NotImplementedError

    def polar(self, y: Array) -> float:
        raise NotImplementedError

    def nearest(self, r: Array, stiffness: float) -> Array:
        raise NotImplementedError

    def moved(self, r: Array, stiffness: float) -> Hessian:
        raise NotImplementedError

    def demands(self, offset: Array) -> tuple[float, float]:
        named, radius = float(np.linalg.norm(offset)), self.h.radius
        return named, max(named, radius / math.sqrt(len(offset)) if radius < math.inf else 0.0)

    def value(self, r: Array) -> float:
        return penalty.value(self.h, self.norm(r)) if self.h.slope or self.h.coefficient else 0.0

    def conjugate(self, y: Array) -> float:
        return penalty.conjugate(self.h, self.polar(y))

    def envelope(self, stiffness: Values) -> Envelope:
        return Envelope(lambda r: self.nearest(r, stiffness), self.value, self.moved, stiffness)

    def violation(self, r: Array, scales: Array) -> float:
        if self.h.radius == np.inf:
            return 0.0
        return _excess(self.norm(r), self.h.radius, self.norm(scales))


@dataclass(frozen=True, eq=False)
class GroupNormLoss(_PenalisedNorm):
    """h(sum of weights * the Euclidean norm of each group)."""

    labels: Array
    weights: Array

    def _lengths(self, r: Array) -> Array:
        return group_lengths(self.labels, r, len(self.weights))

    def norm(self, r: Array) -> float:
        return float(self.weights @ self._lengths(r))

    def polar(self, y: Array) -> float:
        return float((self._lengths(y) / self.weights).max())

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        lengths, entries = builder.groups(self.labels, len(self.weights), argument.units)
        builder.penalise(self.h, weighted_sum(self.weights, lengths), self.norm(argument.units))
        return builder.tie(argument, entries)

    def nearest(self, r: Array, stiffness: float) -> Array:
        lengths = self._lengths(r)
        targets = penalty.shrunk(self.h, lengths, self.weights, stiffness)
        return _resized(self.labels, r, lengths, targets)

    def moved(self, r: Array, stiffness: float) -> Hessian:
        lengths = self._lengths(r)
        targets = penalty.shrunk(self.h, lengths, self.weights, stiffness)
        steps, size = lengths - targets, float(self.weights @ targets)
        own = _resizing(self.labels, r, lengths, stiffness * steps, stiffness * (targets == 0))
        # Where h bends, or its radius binds, one price ties the groups that are left.
        weights = np.where(targets > 0, self.weights, 0.0)
        is_held = size >= (1 - _AT_RADIUS) * self.h.radius and steps.any()
        bend = penalty.curvature(self.h, size)
        if not size or not (is_held or bend):
            return own
        give = weights @ weights / stiffness + (0.0 if is_held else 1 / bend)
        normal = _resized(self.labels, r, lengths, weights)
        tie = Coupling(np.zeros(len(r), int), normal, np.array([1 / give]))
        return Hessian(own.diagonal, (*own.couplings, tie))


@dataclass(frozen=True, eq=False)
class NuclearLoss(_PenalisedNorm):
    """h(nuclear norm), by dense decompositions: a nuclear norm that is not the gauge.

    ``precision`` is that of the envelope's gradient, which must stay in the conjugate's domain.
    """

    shape: tuple[int, int]
    precision: float = DOMAIN_SLACK / 10

    def norm(self, r: Array) -> float:
        return singular.nuclear_norm(r.reshape(self.shape))

    def polar(self, y: Array) -> float:
        return singular.spectral_norm(y.reshape(self.shape))

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        norm, entries = builder.nuclear(self.shape, size := float(np.linalg.norm(argument.units)))
        builder.penalise(self.h, norm, size)
        return builder.tie(argument, entries)

    def nearest(self, r: Array, stiffness: float) -> Array:
        shrink = partial(penalty.shrunk, self.h, weights=1.0, stiffness=stiffness)
        return singular.shrunk(r.reshape(self.shape), shrink, self.precision).ravel()


@dataclass(frozen=True, eq=False)
class BallsLoss:
    """The constraint that each group's Euclidean norm is at most its radius."""

    labels: Array
    radii: Array
    is_separable = False

    def _lengths(self, r: Array) -> Array:
        return group_lengths(self.labels, r, len(self.radii))

    def _nearest(self, r: Array) -> Array:
        lengths = self._lengths(r)
        return _resized(self.labels, r, lengths, np.minimum(lengths, self.radii))

    def moved(self, r: Array, stiffness: float) -> Hessian:
        lengths = self._lengths(r)
        steps = stiffness * np.maximum(lengths - self.radii, 0.0)
        return _resizing(self.labels, r, lengths, steps, stiffness * (lengths >= self.radii))

    def value(self, r: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        return float(self.radii @ self._lengths(y))

    def demands(self, offset: Array) -> tuple[float, float]:
        return (named := float(np.linalg.norm(offset))), max(
            named, float(np.linalg.norm(self.radii))
        )

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        lengths, entries = builder.groups(self.labels, len(self.radii), argument.units)
        builder.require(lengths, -self.radii)
        return builder.tie(argument, entries)

    def envelope(self, stiffness: Values) -> Envelope:
        return Envelope(self._nearest, self.value, self.moved, stiffness)

    def violation(self, r: Array, scales: Array) -> float:
        return _excess(self._lengths(r), self.radii, self._lengths(scales))
