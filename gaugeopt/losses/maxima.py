"""Weighted maxima of sums of norms, squares and signed rows, as `Maxima` describes them.

The proximal map shrinks each sum at a price of its own, until the largest of a maximum have one
level and their prices add up to its weight.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.builder import Argument, Builder, DualReader, summing
from gaugeopt.losses.hessians import Coupling, Hessian
from gaugeopt.losses.protocols import DOMAIN_SLACK, FINEST_ROW, LEAST_CURVATURE
from reductions.arrays import Array, Values, accumulate
from reductions.losses.maxima import Maxima
from reductions.rounding import ratio

_NEWTON_STEPS, _SETTLED = 100, 1e-12
"""The steps stop once no price moves by this share of its maximum's total."""


def _implied_floors(f: Maxima) -> Array:
    """Return the least that each maximum can be, by its sums without a line."""
    floors, constants = np.full(len(f.weights), -np.inf), f.constants.copy()
    constants[f.owners[f.is_line]] = -np.inf
    np.maximum.at(floors, f.contests, constants)
    return floors


@dataclass(frozen=True, eq=False)
class _Shrunk:
    """The groups at some prices: each length's ``cut``, and the cut's derivative ``by_price``.

    Each sum falls by its ``drop``, and by ``give`` for one more unit of price.
    """

    prices: Array
    cut: Array
    by_price: Array
    drop: Array
    give: Array


@dataclass(frozen=True, eq=False)
class MaximaLoss:
    """The maxima of ``f``, plus tilt'r."""

    f: Maxima
    tilt: Values = 0.0
    is_separable = False

    @cached_property
    def row_contests(self) -> Array:
        """The maximum that each row belongs to."""
        return np.asarray(self.f.contests[self.f.owners[self.f.labels]])

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.f.contests, np.arange(len(self.f.weights)))

    @cached_property
    def is_single(self) -> Array:
        """Whether each group has one row."""
        return np.asarray(np.bincount(self.f.labels) == 1)

    def _by_sum(self, values: Array) -> Array:
        return accumulate(self.f.owners, values, len(self.f.contests))

    def by_contest(self, values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, self._starts))

    def _largest(self, values: Array) -> Array:
        return np.asarray(np.maximum.reduceat(values, self._starts))

    def lengths(self, r: Array) -> Array:
        """Return the norm of each group, or the row itself for a line."""
        f, count = self.f, len(self.f.owners)
        norms = np.sqrt(accumulate(f.labels, r * r, count))
        if not f.is_line.any():
            return np.asarray(norms)
        return np.where(f.is_line, accumulate(f.labels, r, count), norms)

    def _sums(self, lengths: Array) -> Array:
        q = self.f.squares
        return np.asarray(self._by_sum(np.where(q, q * lengths**2, lengths)) + self.f.constants)

    def _shrunk(self, lengths: Array, prices: Array) -> _Shrunk:
        f, own = self.f, prices[self.f.owners]
        is_left = (own < lengths) | f.is_line
        cut = drop = np.where(is_left, own, lengths)
        by_price = give = 1.0 * is_left
        if (q := f.squares).any():
            damping = 1 + 2 * own * q
            rates = 2 * q * lengths / damping
            cut, by_price = np.where(q, own * rates, cut), np.where(q, rates / damping, by_price)
            drop = np.where(q, cut * q * (2 * lengths - cut), drop)
            give = np.where(q, rates * by_price, give)
        # A sum whose norms have just reached zero would rise at a slope of at least one.
        return _Shrunk(prices, cut, by_price, self._by_sum(drop), self._by_sum(give).clip(min=1.0))

    def levelled(self, lengths: Array, totals: Array) -> tuple[_Shrunk, Array, Array]:
        """Return the proximal point, its maxima, and which of them are above their floors.

        Each sum is convex in its price, so Newton's method raises the levels towards the true ones.
        They are measured from the peaks, where a small total loses no digits.
        """
        contests, heights = self.f.contests, self._sums(lengths)
        peaks = self._largest(heights)
        heights, floors, enough = heights - peaks[contests], self.f.floors - peaks, totals[contests]
        at = self._shrunk(lengths, np.zeros(len(contests)))
        levels = np.maximum(floors, self._largest(heights - enough * at.give))
        for _ in range(_NEWTON_STEPS):
            tangents = heights - at.drop + at.give * at.prices
            shares = (tangents > levels[contests]) / at.give
            spread = self.by_contest(shares)
            found = ratio(self.by_contest(shares * tangents) - totals, spread)
            levels = np.where(spread > 0, np.maximum(levels, found), levels)
            prices = np.maximum(tangents - levels[contests], 0.0) / at.give
            spent = self.by_contest(prices)
            is_met = np.abs(prices - at.prices) <= _SETTLED * enough
            if is_met.all():
                break
            at = self._shrunk(lengths, prices)
        is_tied = levels > floors
        exact = np.where(is_tied | (spent > totals), ratio(totals, spent), 1.0)
        return self._shrunk(lengths, prices * exact[contests]), peaks + levels, is_tied

    def value(self, r: Array) -> float:
        maxima = np.maximum(self._largest(self._sums(self.lengths(r))), self.f.floors)
        return float(self.f.weights @ maxima + np.sum(self.tilt * r))

    def size(self, rows: Array, offset: Array) -> float:
        sums = self._sums(self.lengths(rows)) - self.f.constants
        return float(self.f.weights @ self._largest(sums))

    def resolution(self, rows: Array, offset: Array) -> float:
        size = self.size(rows, offset)
        share = FINEST_ROW if self.f.squares.any() else 1.0
        return share * min(size, self.size(np.abs(offset), offset) or size)

    def conjugate(self, y: Array) -> float:
        """Give each sum the least share of its maximum's weight, and the floor what is left."""
        f, lengths = self.f, self.lengths(y - self.tilt)
        slack = DOMAIN_SLACK * f.weights
        least = np.zeros(len(f.contests))
        np.maximum.at(least, f.owners, lengths * (f.squares == 0))
        shares = least.copy()
        shares[f.owners[f.is_line]] = lengths[f.is_line]
        left, has_floor = f.weights - self.by_contest(shares), np.isfinite(f.floors)
        bends = 4 * shares[f.owners] * f.squares
        if (
            (least - shares > slack[f.contests]).any()
            or (np.where(has_floor, -left, np.abs(left)) > slack).any()
            or lengths[(f.squares > 0) & (bends <= 0)].any()
        ):
            return math.inf
        constants = shares @ f.constants + left[has_floor] @ f.floors[has_floor]
        return float(ratio(lengths**2, bends).sum() - constants)

    def pooled(self, squares: Array, constants: Array) -> Array:
        """Give the rows of each maximum their mean."""
        owners = self.row_contests
        return np.asarray((np.bincount(owners, squares) / np.bincount(owners))[owners])

    def envelope(self, stiffness: Values) -> "_Envelope":
        own = np.empty(len(self.f.weights))
        own[self.row_contests] = stiffness
        return _Envelope(self, stiffness, own)

    def lift(self, builder: Builder, argument: Argument) -> DualReader:
        """Pay for a level that is above the floor and each sum. A line is what its sum leaves."""
        f, units = self.f, argument.sizes
        count, is_line = len(f.contests), f.is_line[f.labels]
        sizes = np.sqrt(accumulate(f.labels, units**2, len(f.owners)))
        totals = accumulate(f.owners, sizes, count)
        heights = np.bincount(f.contests, totals) / np.bincount(f.contests)
        levels = builder.free(heights)
        builder.pay(f.weights, levels)
        if len(floored := np.flatnonzero(f.floors > _implied_floors(f))):
            slack = builder.nonnegative(heights[floored])
            builder.require(builder.total(levels[floored], -slack), -f.floors[floored])
        norms, lined = np.flatnonzero(~f.is_line), f.owners[f.labels[is_line]]
        own = np.searchsorted(norms, f.labels[~is_line])
        lengths, entries = builder.groups(own, len(norms), units[~is_line])
        owners, used = f.owners[norms], f.squares[norms] > 0
        parts = [levels[f.contests], -summing(1.0 * ~used, owners, count) @ lengths]
        if used.any():
            squared, slots = np.unique(owners[used], return_inverse=True)
            weights = f.squares[norms][used]
            bounds, copy = builder.squares(weights, slots, len(squared), sizes[norms][used])
            builder.require(builder.total(lengths[used], -copy), 0.0)
            parts.append(-summing(1.0, squared, count) @ bounds)
        parts.append(-summing(1.0, lined, count) @ builder.nonnegative(totals[lined]))
        left, plain = builder.total(*parts), np.delete(np.arange(count), lined)
        builder.require(left[plain], -f.constants[plain])
        rows = sp.vstack([builder.total(entries), left[lined]], format="csr")
        builder.pay(self.tilt, rows := rows[np.argsort(np.argsort(is_line, kind="stable"))])
        return builder.tie(argument, rows)

    def violation(self, r: Array, scales: Array) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class _Envelope:
    """The Moreau envelope, at the ``stiffness`` of each row, which is its maximum's ``own``."""

    loss: MaximaLoss
    stiffness: Values
    own: Array

    def _levelled(self, r: Array) -> tuple[Array, Array, _Shrunk, Array, Array]:
        """Return the direction of each row in its group, the lengths, and what `levelled` does."""
        f, v = self.loss.f, r - self.loss.tilt / self.stiffness
        lengths = self.loss.lengths(v)
        outward = np.where(f.is_line[f.labels], 1.0, ratio(v, lengths[f.labels]))
        return outward, lengths, *self.loss.levelled(lengths, f.weights / self.own)

    def evaluate(self, r: Array) -> tuple[float, Array]:
        outward, _, at, maxima, _ = self._levelled(r)
        f, tilt = self.loss.f, self.loss.tilt
        gradient = self.stiffness * outward * at.cut[f.labels] + tilt
        step = gradient / self.stiffness
        return float(f.weights @ maxima + np.sum(tilt * (r - step)) + gradient @ step / 2), gradient

    def curvature(self, r: Array, gradient: Array) -> Values:
        hessian = self.hessian(r, gradient)
        parts = (c.weights[c.labels] * c.vector**2 for c in hessian.couplings[:-1])
        return np.maximum(sum(parts, hessian.diagonal), LEAST_CURVATURE * self.stiffness)

    def hessian(self, r: Array, gradient: Array) -> Hessian:
        loss, f = self.loss, self.loss.f
        outward, lengths, at, _, is_tied = self._levelled(r)
        prices, sums, rho = at.prices[f.owners], f.owners[f.labels], self.own[f.contests]
        is_spent = (lengths <= prices) & (prices > 0) & ~f.is_line
        radial = np.where(f.squares, 1 - 1 / (1 + 2 * prices * f.squares), is_spent)
        across = np.where(loss.is_single | (lengths == 0), radial, ratio(at.cut, lengths))
        normal, shares = outward * at.by_price[f.labels], (at.prices > 0) / at.give
        level = -ratio(self.own * is_tied, loss.by_contest(shares))
        couplings = (
            Coupling(f.labels, outward, rho[f.owners] * (radial - across)),
            Coupling(sums, normal, rho * shares),
            Coupling(loss.row_contests, normal * shares[sums], level),
        )
        return Hessian(self.stiffness * across[f.labels], couplings)
