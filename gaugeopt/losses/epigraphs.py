"""Constraints f(u) <= t, where t is a row too.

The nearest point to (r, t) is (u, t + price), where u is the proximal point of price * f at r, and
the price is the least at which that point is feasible.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.builder import Argument, Builder, DualReader, summing
from gaugeopt.losses.hessians import Coupling, Hessian, ImplicitHessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, LEAST_CURVATURE, LEAST_RADIUS
from reductions.arrays import Array, Values, accumulate
from reductions.losses.epigraphs import Epigraphs

_NEWTON_STEPS, _SETTLED = 100, 1e-15
"""A price far from its root rises by a half at each step. It stops once it moves this little."""


def _ratio(top: Array, bottom: Array, otherwise: Values) -> Array:
    return np.asarray(np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), otherwise))


@dataclass(frozen=True, eq=False)
class _Projection:
    """Each bound's price, and for each group its length's ``cut`` and that cut's derivatives.

    A price moves by ``(by_price @ d length - d t) / give``.
    """

    prices: Array
    cut: Array
    by_length: Array
    by_price: Array
    give: Array


def _project(f: Epigraphs, lengths: Array, limits: Array) -> _Projection:
    """Find the prices by Newton's method. Each excess is convex and falls with its price."""
    prices = np.zeros(len(limits))
    for _ in range(_NEWTON_STEPS):
        own = prices[f.owners]
        damping = 1 + 2 * own * f.squares
        left = np.maximum(lengths - own * f.slopes, 0.0) / damping
        rates = np.where(left > 0, f.slopes + 2 * f.squares * left, 0.0)
        values = accumulate(f.owners, (f.slopes + f.squares * left) * left, len(limits))
        give = 1 + accumulate(f.owners, rates**2 / damping, len(limits))
        steps = (values - limits - prices) / give
        if not (steps > _SETTLED * prices).any():
            break
        prices = prices + np.maximum(steps, 0.0)
    cut = np.where(left > 0, own * rates, lengths * (own > 0))
    by_length = np.where(lengths < own * f.slopes, 1.0, 1 - 1 / damping)
    return _Projection(prices, cut, by_length, rates / damping, give)


@dataclass(frozen=True, eq=False)
class _Distance:
    """Half the squared distance to a set, weighted by ``stiffness``.

    ``step`` returns r less its projection, and ``moved`` the Hessian for a given stiffness.
    """

    step: Callable[[Array], Array]
    moved: Callable[[Array, Values], Hessian]
    stiffness: Values

    def evaluate(self, r: Array) -> tuple[float, Array]:
        step = self.step(r)
        gradient = self.stiffness * step
        return float(gradient @ step) / 2, gradient

    def curvature(self, r: Array, gradient: Array) -> Values:
        secant = _ratio(np.abs(gradient), np.abs(r), self.stiffness)
        return np.clip(secant, LEAST_CURVATURE * self.stiffness, self.stiffness)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        return self.moved(r, self.stiffness)


def _excess(values: Array, limits: Array, sizes: Array, typical: Values) -> float:
    scale = np.maximum(np.maximum(values, sizes), LEAST_RADIUS * typical)
    return max(float(np.max((values - limits) / scale)), 0.0)


@dataclass(frozen=True, eq=False)
class EpigraphsLoss:
    """Bounds on sums of Euclidean norms and their squares, as `Epigraphs` describes them."""

    f: Epigraphs
    is_separable = False

    @cached_property
    def _row_owners(self) -> Array:
        return np.append(self.f.owners[self.f.labels], np.arange(self.f.count))

    def _split(self, r: Array) -> tuple[Array, Array]:
        """Return the groups' lengths and the last rows."""
        rows, limits = np.split(r, [len(self.f.labels)])
        return np.sqrt(accumulate(self.f.labels, rows**2, len(self.f.owners))), limits

    def _values(self, lengths: Array) -> Array:
        return accumulate(
            self.f.owners, (self.f.slopes + self.f.squares * lengths) * lengths, self.f.count
        )

    def _step(self, r: Array) -> Array:
        lengths, limits = self._split(r)
        found, labels = _project(self.f, lengths, limits), self.f.labels
        return np.append(r[: len(labels)] * _ratio(found.cut, lengths, 0.0)[labels], -found.prices)

    def _moved(self, r: Array, stiffness: Values) -> Hessian:
        (lengths, limits), labels, count = self._split(r), self.f.labels, self.f.count
        found, rho = _project(self.f, lengths, limits), np.broadcast_to(stiffness, len(r))[-count:]
        own, idle = rho[self.f.owners], np.zeros(count)
        across = _ratio(found.cut, lengths, found.by_length)
        outward = _ratio(r[: len(labels)], lengths[labels], 0.0)
        radial = Coupling(
            np.append(labels, idle.astype(int)),
            np.append(outward, idle),
            own * (found.by_length - across),
        )
        normal = np.append(outward * found.by_price[labels], idle - 1)
        tie = Coupling(self._row_owners, normal, rho * (found.prices > 0) / found.give)
        return Hessian(np.append((own * across)[labels], idle), (radial, tie))

    def value(self, r: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        lengths, last = self._split(y)
        prices = -last[self.f.owners]
        beyond = np.maximum(lengths - (1 + DOMAIN_SLACK) * prices * self.f.slopes, 0.0)
        bend = 4 * prices * self.f.squares
        if (last > 0).any() or beyond[bend == 0].any():
            return math.inf
        return float(_ratio(beyond**2, bend, 0.0).sum())

    def pooled(self, squares: Array, constants: Array) -> Array:
        """Give the rows of each bound their mean."""
        means = accumulate(self._row_owners, squares, self.f.count) / np.bincount(self._row_owners)
        return np.asarray(means[self._row_owners])

    def envelope(self, stiffness: Values) -> _Distance:
        return _Distance(self._step, self._moved, stiffness)

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        f, (units, limits) = self.f, np.split(argument.units, [len(self.f.labels)])
        lengths, entries = builder.groups(f.labels, len(f.owners), units)
        sums = [summing(f.slopes, f.owners, f.count) @ lengths]
        if (used := f.squares > 0).any():
            sizes = np.sqrt(accumulate(f.labels, units**2, len(used)))
            bounds, copy = builder.squares(f.squares[used], f.owners[used], f.count, sizes[used])
            builder.require(builder.total(lengths[used], -copy), 0.0)
            sums.append(bounds)
        levels = builder.total(*sums, builder.nonnegative(limits))
        return builder.tie(argument, sp.vstack([builder.total(entries), levels], format="csr"))

    def violation(self, r: Array, scales: Array) -> float:
        (lengths, limits), (typical, sizes) = self._split(r), self._split(scales)
        return _excess(self._values(lengths), limits, sizes, self._values(typical))


@dataclass(frozen=True, eq=False)
class NuclearEpigraphLoss:
    """The nuclear norm of a matrix is at most the last row. Each evaluation takes a dense SVD."""

    shape: tuple[int, int]
    is_separable = False

    def _matrix(self, r: Array) -> Array:
        return r[..., :-1].reshape(*r.shape[:-1], *self.shape)

    def _projected(self, r: Array) -> tuple[Array, Array, Array, _Projection]:
        U, s, Vt = np.linalg.svd(np.nan_to_num(self._matrix(r)), full_matrices=False)
        l1 = Epigraphs(np.arange(len(s)), np.zeros(len(s), int), np.ones(len(s)), 0 * s)
        return U, s, Vt, _project(l1, s, r[-1:])

    def _step(self, r: Array) -> Array:
        U, _, Vt, found = self._projected(r)
        return np.append((U * found.cut) @ Vt, -found.prices)

    def _moved(self, r: Array, stiffness: Values) -> Hessian:
        U, s, Vt, found = self._projected(r)
        cut, slope = found.cut, found.by_length
        even = np.clip(_ratio(np.abs(cut - cut[:, None]), np.abs(s - s[:, None]), slope), 0.0, 1.0)
        odd, outside = _ratio(cut + cut[:, None], s + s[:, None], slope), _ratio(cut, s, slope)
        normal = np.append((U * found.by_price) @ Vt, -1.0)

        def applied(directions: Array) -> Array:
            D = self._matrix(directions)
            right, left = D @ Vt.T, U.T @ D
            core = U.T @ right
            mixed = ((even + odd) * core + (even - odd) * core.swapaxes(1, 2)) / 2
            change = U @ (mixed @ Vt + outside[:, None] * (left - core @ Vt))
            change += ((right - U @ core) * outside) @ Vt
            rows = np.column_stack([change.reshape(len(D), -1), np.zeros(len(D))])
            tie = (directions @ normal) * (found.prices > 0) / found.give
            return np.asarray(stiffness * (rows + np.outer(tie, normal)))

        return ImplicitHessian(0.0, applied=applied)

    def value(self, r: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        is_inside = np.linalg.norm(self._matrix(y), 2) <= -(1 + DOMAIN_SLACK) * y[-1]
        return 0.0 if is_inside else math.inf

    def envelope(self, stiffness: Values) -> _Distance:
        return _Distance(self._step, self._moved, stiffness)

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        norm, entries = builder.nuclear(self.shape, float(np.linalg.norm(argument.units)))
        return builder.tie(argument, sp.vstack([entries, norm], format="csr"))

    def violation(self, r: Array, scales: Array) -> float:
        norm = np.linalg.norm(self._matrix(r), "nuc")
        return _excess(np.array([norm]), r[-1:], scales[-1:], np.linalg.norm(scales[:-1]))
