"""The constraint that each matrix of a stack has a semidefinite symmetric part."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.builder import Argument, Builder, DualReader
from gaugeopt.losses.hessians import Hessian, ImplicitHessian, ListedHessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_CURVATURE
from reductions.arrays import Array, Matrix, Values
from reductions.losses.domains import triangle, unpacked
from reductions.rounding import SUMMED

_LEAST_UNIT = 1e-12
"""A diagonal entry counts as at least this share of its matrix, whose rounding it carries."""

_LISTED_ORDER = 10
"""Up to this order, the Hessian's order^4 entries for each matrix are listed."""

_MAX_CORES = 20_000_000
"""The most numbers held at once to multiply a Jacobian by the Hessian."""


def _symmetric(stack: Array) -> Array:
    return np.asarray((stack + stack.swapaxes(-1, -2)) / 2)


@dataclass(frozen=True, eq=False)
class _SpectralHessian(ImplicitHessian):
    """The form D -> sum(weights * (Q_k' sym(D) Q)^2), where Q_k is the first k columns of Q.

    Q is ``basis``, and k is the number of negative eigenvalues, which is small near a solution.
    """

    basis: Array = field(kw_only=True)
    weights: Array = field(kw_only=True)

    def between(self, jacobian: Matrix) -> Matrix:
        (k, order), width = self.weights.shape, jacobian.shape[1]
        if width * order * k > _MAX_CORES:
            return super().between(jacobian)
        columns = sp.csr_array(jacobian.T) if sp.issparse(jacobian) else jacobian.T
        mirrored = columns[:, np.arange(order**2).reshape(order, order).T.ravel()]
        halves = (columns + mirrored).reshape((width * order, order)) @ (self.basis[:, :k] / 2)
        cores = halves.reshape(width, order, k).swapaxes(1, 2).reshape(-1, order) @ self.basis
        cores = cores.reshape(width, k * order) * np.sqrt(self.weights).ravel()
        return cores @ cores.T


@dataclass(frozen=True, eq=False)
class _Envelope:
    """Half the sum of the squared negative eigenvalues of ``roots`` * R, entry by entry.

    In each matrix, ``roots`` is d d' for a positive d. That is a congruence, and keeps the cone.
    """

    roots: Array

    def _spectra(self, r: Array) -> tuple[Array, Array, int]:
        """Return the eigenvalues and eigenvectors, and the most negative ones in any matrix."""
        stack = _symmetric(np.nan_to_num(self.roots * r.reshape(self.roots.shape)))
        levels, vectors = np.linalg.eigh(stack)
        return levels, vectors, int((levels < 0).sum(axis=1).max())

    def evaluate(self, r: Array) -> tuple[float, Array]:
        levels, vectors, k = self._spectra(r)
        below, first = np.minimum(levels[:, :k], 0.0), vectors[:, :, :k]
        part = _symmetric((first * below[:, None]) @ first.swapaxes(1, 2))
        return float(np.sum(below**2)) / 2, (self.roots * part).ravel()

    def curvature(self, r: Array, gradient: Array) -> Values:
        shape = self.roots.shape
        below, whole = (
            np.linalg.norm(stack, axis=(1, 2))
            for stack in (gradient.reshape(shape) / self.roots, r.reshape(shape) * self.roots)
        )
        secant = np.divide(below, whole, out=np.ones(len(whole)), where=whole > 0)
        return (np.maximum(secant, LEAST_CURVATURE)[:, None, None] * self.roots**2).ravel()

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        levels, vectors, k = self._spectra(r)
        (count, order), first = levels.shape, vectors[:, :, :k]
        # Divided differences of min(x, 0). A pair across zero stands for its mirror image too.
        low, high = levels[:, :k, None], levels[:, None, :]
        is_across = (low < 0) & (high >= 0)
        across = 2 * low / np.where(is_across, low - high, 1.0)
        weights = np.where(is_across, across, 1.0 * (low < 0))

        def applied(directions: Array) -> Array:
            stacks = _symmetric(self.roots * directions.reshape(-1, *self.roots.shape))
            core = weights * (first.swapaxes(1, 2) @ stacks @ vectors)
            change = self.roots * _symmetric(first @ (core @ vectors.swapaxes(1, 2)))
            return np.asarray(change.reshape(directions.shape))

        if order > _LISTED_ORDER and count == 1:
            basis = np.sqrt(self.roots[0].diagonal())[:, None] * vectors[0]
            return _SpectralHessian(0.0, applied=applied, basis=basis, weights=weights[0])
        if order > _LISTED_ORDER:
            return ImplicitHessian(0.0, applied=applied)
        blocks = applied(np.tile(np.eye(order**2), count)).reshape(order**2, count, -1)
        listing = sp.bsr_array((blocks.swapaxes(0, 1), np.arange(count), np.arange(count + 1)))
        return ListedHessian(0.0, matrix=listing.tocsr())


@dataclass(frozen=True, eq=False)
class SemidefiniteLoss:
    """The constraint R + R' >> 0 for each matrix R of this order, among ``size`` rows.

    An evaluation takes one batched eigendecomposition.
    """

    order: int
    size: int
    is_separable = False

    def _stack(self, rows: Array) -> Array:
        return rows.reshape(-1, self.order, self.order)

    def value(self, r: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        """Return zero if every matrix is symmetric and negative semidefinite, or else infinity."""
        stack = self._stack(y)
        if not np.isfinite(y).all():
            return math.inf
        skew = np.abs(stack - stack.swapaxes(1, 2)).max(axis=(1, 2))
        levels = np.linalg.eigvalsh(stack)
        is_inside = np.maximum(levels[:, -1], skew) <= DOMAIN_SLACK * -levels[:, 0]
        return 0.0 if is_inside.all() else math.inf

    def demands(self, offset: Array) -> tuple[float, float]:
        if not (named := float(np.linalg.norm(offset))):
            return 0.0, 0.0
        levels = np.linalg.eigvalsh(_symmetric(self._stack(offset)))
        return float(np.linalg.norm(levels[levels < -SUMMED * named])), named

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        (rows, offset, _), (i, j, factors) = argument, triangle(self.order)
        cells = self._stack(np.arange(self.size))
        upper, lower = cells[:, i, j].ravel(), cells[:, j, i].ravel()
        sizes = self._stack(argument.sizes).diagonal(0, 1, 2).mean(axis=1)
        slack = builder.semidefinite(self.order, len(cells), sizes)[upper]
        halves = builder.total((rows[upper] + rows[lower]) / 2, -slack)
        span = builder.require(halves, (offset[upper] + offset[lower]) / 2)
        return lambda y: unpacked(y[span].reshape(len(cells), -1) / factors, self.order).ravel()

    def _diagonals(self, sizes: Array) -> Array:
        stack = self._stack(sizes)
        own, largest = np.diagonal(stack, axis1=1, axis2=2), stack.max(axis=(1, 2))[:, None]
        largest = np.where(largest > 0, largest, 1.0)
        return np.where(own > 0, np.maximum(own, _LEAST_UNIT * largest), largest)

    def pooled(self, squares: Array, constants: Array) -> Array:
        """Give each entry the geometric mean of the diagonal entries in its row and column."""
        sizes = self._diagonals(np.sqrt(squares + constants**2))
        return np.asarray((sizes[:, None] * sizes[:, :, None]).ravel())

    def envelope(self, stiffness: Values) -> _Envelope:
        return _Envelope(self._stack(np.sqrt(np.broadcast_to(stiffness, self.size))))

    def violation(self, r: Array, scales: Array) -> float:
        """Return the most negative eigenvalue beside the largest entry, in the diagonal's units."""
        scales = np.where(r == 0, 0.0, scales)  # A row that is always zero has no size of its own.
        units = np.sqrt(self._diagonals(scales))
        stack, sizes = (self._stack(v) / units[:, None] / units[:, :, None] for v in (r, scales))
        stack = _symmetric(stack) / np.maximum(sizes.max(axis=(1, 2), keepdims=True), 1.0)
        if not np.isfinite(stack).all():
            return math.inf
        return max(-float(np.linalg.eigvalsh(stack).min()), 0.0)
