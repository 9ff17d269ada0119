"""Minus the log-determinant, with a linear term: the likelihood of a Gaussian's precision."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gaugeopt.losses.boxed import BoxedDual
from gaugeopt.losses.hessians import Hessian, ImplicitHessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_SMOOTH_CURVATURE
from gaugeopt.losses.semidefinite import SemidefiniteLoss
from reductions.arrays import Array, Values
from reductions.rounding import EXACT

_DEFINITE = EXACT
"""A matrix counts as definite if it still is without this share of its diagonal, for each row."""
_OUTSIDE = 1e-3
"""Outside the domain, each eigenvalue counts as at least this share of the largest."""


def symmetric_part(rows: Array) -> Array:
    """Return that of each run of rows along the last axis, read as a square matrix."""
    order = math.isqrt(rows.shape[-1])
    stack = rows.reshape(*rows.shape[:-1], order, order)
    return np.asarray((stack + stack.swapaxes(-1, -2)) / 2)


def _log_det(matrix: Array, share: float = 0.0) -> float:
    """Return it with a share of the diagonal taken off, or minus infinity. This overwrites."""
    matrix.flat[:: len(matrix) + 1] *= 1 - share
    factor, failure = scipy.linalg.lapack.dpotrf(
        matrix.T, lower=True, clean=False, overwrite_a=True
    )
    value = -math.inf if failure else 2 * float(np.log(factor.diagonal()).sum())
    return value if math.isfinite(value) else -math.inf


@dataclass(frozen=True, eq=False)
class LogDetLoss:
    """``tilt @ r - weight * log det(R + R') / 2``, for a symmetric tilt.

    A value or a conjugate takes one Cholesky factor, and a proximal map one eigendecomposition.
    """

    order: int
    weight: float
    aim: float
    tilt: Values
    is_separable = False

    def demands(self, offset: Array) -> tuple[float, float]:
        """Return how far the loss moves its rows from these constants, and all that it names."""
        if not offset.any():
            return (self.aim * math.sqrt(self.order),) * 2
        levels = np.linalg.eigvalsh(symmetric_part(offset))
        return float(np.linalg.norm(np.minimum(levels, 0.0))), float(np.linalg.norm(levels))

    def size(self, rows: Array, offset: Array) -> float:
        return self.weight * self.order

    def resolution(self, rows: Array, offset: Array) -> float:
        return self.weight * self.order

    def value(self, r: Array) -> float:
        """A matrix outside the domain counts as one inside it, and as a violation."""
        if (found := _log_det(symmetric_part(r))) == -math.inf:
            levels = np.linalg.eigvalsh(symmetric_part(np.nan_to_num(r))) if r.any() else r[:1]
            least = _OUTSIDE * (np.abs(levels).max() or 1.0)
            found = self.order * float(np.log(np.maximum(levels, least)).mean())
        return float(np.sum(self.tilt * r)) - self.weight * found

    def violation(self, r: Array, scales: Array) -> float:
        """Return one outside the domain, which no tolerance allows."""
        return float(_log_det(symmetric_part(r), _DEFINITE * self.order) == -math.inf)

    def conjugate(self, y: Array) -> float:
        """Return an upper bound that allows for rounding, so a singular matrix proves nothing."""
        matrix = (self.tilt - y).reshape(self.order, self.order)
        if not np.array_equal(matrix, matrix.T):
            units = np.sqrt(np.abs(matrix.diagonal()))
            if not (np.abs(matrix - matrix.T) <= DOMAIN_SLACK * np.outer(units, units)).all():
                return math.inf
        log_det = _log_det(matrix, _DEFINITE * self.order)
        return -self.weight * (log_det + self.order * (1 - math.log(self.weight)))

    def boxed(self, limits: Array, rows: Array, y: Array) -> BoxedDual:
        return BoxedDual(self, limits, rows, y)

    def pooled(self, squares: Array, constants: Array) -> Array:
        if self.aim:
            return np.full(len(squares), self.aim**2 / self.order)
        return SemidefiniteLoss(self.order, self.order**2).pooled(squares, constants)

    def envelope(self, stiffness: Values) -> "_Envelope":
        roots = np.sqrt(stiffness)
        return _Envelope(self, roots.reshape(self.order, self.order) if np.ndim(roots) else roots)

    def nearest(self, r: Array, stiffness: Values) -> Array:
        return self.envelope(stiffness).nearest(r)

    @property
    def least_gain(self) -> float:
        return self.weight

    def in_span(self, y: Array) -> Array:
        return symmetric_part(y).reshape(y.shape)


@dataclass(frozen=True, eq=False)
class _Envelope:
    """The Moreau envelope at a stiffness of ``roots`` squared, which is d d' for a positive d.

    That is a congruence, and only adds a constant to the log-determinant.
    """

    loss: LogDetLoss
    roots: Values

    def _spectrum(self, r: Array) -> tuple[Array, Array]:
        """Return the proximal point's eigenvalues u and vectors, from u - weight / u = v."""
        shifted = r - self.loss.tilt / np.ravel(self.roots) ** 2
        v, vectors = np.linalg.eigh(np.nan_to_num(self.roots * symmetric_part(shifted), copy=False))
        larger = (np.abs(v) + np.hypot(v, 2 * math.sqrt(self.loss.weight))) / 2
        return np.where(v < 0, self.loss.weight / larger, larger), vectors

    def nearest(self, r: Array) -> Array:
        levels, vectors = self._spectrum(r)
        matrix = r.reshape(vectors.shape)
        return np.ravel(_composed(levels, vectors) / self.roots + (matrix - matrix.T) / 2)

    def evaluate(self, r: Array) -> tuple[float, Array]:
        loss, (levels, vectors) = self.loss, self._spectrum(r)
        u = np.ravel(_composed(levels, vectors) / self.roots)
        # The slope at u is in the conjugate's domain, whatever r - u has lost to rounding.
        y = loss.tilt - np.ravel(self.roots * _composed(loss.weight / levels, vectors))
        log_det = np.log(levels / np.broadcast_to(self.roots, vectors.shape).diagonal()).sum()
        move = y / np.ravel(self.roots)
        return float(np.sum(loss.tilt * u) - loss.weight * log_det + move @ move / 2), y

    def curvature(self, r: Array, gradient: Array) -> Values:
        """Return the Hessian's diagonal, as if the proximal point were diagonal."""
        loss, roots = self.loss, np.broadcast_to(self.roots, (self.loss.order,) * 2)
        slopes = (loss.tilt - gradient)[:: loss.order + 1] / roots.diagonal()
        bends = np.outer(slopes, slopes) / loss.weight
        return np.ravel(roots**2 * np.maximum(bends / (1 + bends), LEAST_SMOOTH_CURVATURE))

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        levels, Q = self._spectrum(r)
        shares = self.loss.weight / (self.loss.weight + np.outer(levels, levels))

        def applied(directions: Array) -> Array:
            core = shares * (Q.T @ (self.roots * symmetric_part(directions)) @ Q)
            return np.reshape(self.roots * (Q @ core @ Q.T), directions.shape)

        return ImplicitHessian(0.0, applied=applied)


def _composed(levels: Array, vectors: Array) -> Array:
    """Return the matrix with these positive eigenvalues, symmetric to the last digit."""
    factor = vectors * np.sqrt(levels)
    return np.asarray(factor @ factor.T)
