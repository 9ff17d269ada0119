"""Accelerated proximal gradient steps, on all the variables or on a working set of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gaugeopt.solvers.proximal.maps import map_for
from gaugeopt.solvers.proximal.penalties import Penalties
from gaugeopt.solvers.proximal.smooth import Smooth
from reductions.arrays import Array
from reductions.rounding import SUMMED

_RUN = 10
"""Steps between two estimates of the gap."""
_EASING, _STIFFENING = 0.9, 2.0
"""The stiffness falls by the first at each step, and rises by the second if one is too long."""
_INNER = 0.1
"""A proximal map may miss by this share of what the last step gained."""
_FIRST_ROWS, _GROWTH = 100, 2
"""A working set has so many rows, or this multiple of those in use."""
_ROUGH, _MOST_RUNS = 0.03, 30
"""The steps on a working set go to this share of the whole problem's gap, in so many runs."""


@dataclass(frozen=True, eq=False)
class Point:
    """``error`` estimates the gap, from the losses' ``duals`` and the penalties' ``z``.

    ``slopes`` is the Lagrangian's gradient for those.
    """

    x: Array
    value: float
    error: float
    duals: list[Array]
    z: Array
    slopes: Array
    is_snapped: bool = False


def _evened(penalties: Penalties, metric: Array) -> Array:
    """Give the variables that one norm joins the largest metric among them."""
    D = penalties.D
    if penalties.counts.max(initial=0) > 1:
        return metric
    ends = D.indices, len(metric) + np.repeat(penalties.norms, penalties.counts)
    size = len(metric) + len(penalties.offset)
    parts = connected_components(sp.csr_array((np.ones(D.nnz, bool), ends), (size, size)), False)[1]
    np.maximum.at(most := np.zeros(size), parts[: len(metric)], metric)
    return np.asarray(most[parts[: len(metric)]])


class Descent:
    """If it ``is_exact``, the metric is the loss's Hessian, and one step is the whole solve."""

    def __init__(
        self,
        smooth: Smooth,
        penalties: Penalties,
        metric: Array,
        x: Array,
        expired: Callable[[], bool],
        is_exact: bool = False,
    ) -> None:
        self._smooth, self._penalties, self._expired, self._is_exact = (
            smooth,
            penalties,
            expired,
            is_exact,
        )
        self.metric = metric if is_exact else _evened(penalties, metric)
        self._map, self.stiffness = map_for(penalties, self.metric, is_exact, expired), 1.0
        self._x = self._last = x
        self._rows = self._last_rows = smooth.rows(x)
        self._momentum, self._gain, self.count = 0, math.inf, 0
        self._goal: Array | None = None

    def _step(self) -> None:
        smooth, share = self._smooth, self._momentum / (self._momentum + 3)
        ahead = self._x + share * (self._x - self._last)
        rows = [r + share * (r - old) for r, old in zip(self._rows, self._last_rows, strict=True)]
        value, duals = smooth.at(ahead, rows)
        slopes = smooth.cost + smooth.pulled(duals)
        self.stiffness *= _EASING if smooth.losses else 1.0
        while True:
            weights = self.stiffness * self.metric
            x = self._map(ahead - slopes / weights, self.stiffness, _INNER * self._gain)
            move, new = x - ahead, smooth.rows(x)
            self._gain = float(move @ (weights * move)) / 2
            excess = smooth.at(x, new)[0] - value - slopes @ move
            if excess <= self._gain + SUMMED * abs(value) or not math.isfinite(self.stiffness):
                break
            self.stiffness *= _STIFFENING
        is_uphill = move @ (weights * (x - self._x)) < 0
        self._momentum = 0 if is_uphill else self._momentum + 1
        self._last, self._last_rows, self._x, self._rows = self._x, self._rows, x, new

    def run(self, room: float) -> Point:
        """Take a few steps towards a gap of ``room``."""
        smooth = self._smooth
        self.count += 1
        if self._is_exact:
            return self._mapped(room)
        for _ in range(_RUN):
            self._step()
            if self._expired():
                break
        value, duals = smooth.at(self._x, self._rows)
        slopes = smooth.cost + smooth.pulled(duals)
        return _at(self._penalties, self._x, value, duals, slopes, self._map.z.copy(), self.metric)

    def _mapped(self, room: float) -> Point:
        """The multipliers converge sooner than the point, which gains much by being snapped."""
        smooth, penalties = self._smooth, self._penalties
        if self._goal is None:
            slopes = smooth.cost + smooth.pulled(smooth.at(self._x, self._rows)[1])
            self._goal = self._x - slopes / self.metric
        plain, z = self._map(self._goal, 1.0, room), self._map.z.copy()
        found = []
        for x in (penalties.snapped(plain, z, self.metric), plain):
            value, duals = smooth.at(x, smooth.rows(x))
            paid, left = penalties.value(r := penalties.rows(x)), self.metric * (x - plain)
            error = paid - float(z @ r) + float(left @ (x - plain)) / 2
            found.append(Point(x, value + paid, error, duals, z, left, x is not plain))
        return min(found, key=lambda own: max(own.error, room))


def _at(
    penalties: Penalties,
    x: Array,
    value: float,
    duals: list[Array],
    slopes: Array,
    z: Array,
    metric: Array,
) -> Point:
    """``value`` and ``slopes`` are the smooth part's."""
    left, paid = slopes + z @ penalties.D, penalties.value(r := penalties.rows(x))
    # The multipliers must shrink by about this share to take up what is left.
    share = float(np.abs(left).max() / (np.abs(slopes).max() or np.abs(z).max(initial=0.0) or 1.0))
    error = paid - float(z @ r) + abs(float(left @ x)) + min(share, 1.0) * paid
    return Point(x, value + paid, error + float(left @ (left / metric)) / 2, duals, z, left)


class WorkingSets:
    """Steps on the rows of a wide variable that are in use, and on those that most want to be."""

    def __init__(
        self,
        smooth: Smooth,
        penalties: Penalties,
        metric: Array,
        x: Array,
        expired: Callable[[], bool],
        leaf: int,
    ) -> None:
        self._smooth, self._penalties, self._expired, self._leaf = smooth, penalties, expired, leaf
        self.metric = _evened(penalties, metric)
        self._map, self._stiffness = map_for(penalties, self.metric, False, expired), 1.0
        self._columns, self._size = sp.csc_array(penalties.D), _FIRST_ROWS
        self._look(x, smooth.rows(x))

    def _look(self, x: Array, rows: list[Array]) -> None:
        """Take the multipliers from one step on all the variables, and note where it leads."""
        smooth, weights = self._smooth, self._stiffness * self.metric
        value, duals = smooth.at(x, rows)
        slopes = smooth.cost + smooth.pulled(duals)
        ahead = self._map(x - slopes / weights, self._stiffness, 0.0)
        self._ahead = self._penalties.snapped(ahead, self._map.z, weights)
        self._point = _at(self._penalties, x, value, duals, slopes, self._map.z.copy(), self.metric)

    def _chosen(self) -> Array:
        used, wanted = (
            np.linalg.norm(self._smooth.values(v * np.sqrt(self.metric))[self._leaf], axis=1)
            for v in (self._point.x, self._ahead)
        )
        self._size = max(self._size, _GROWTH * int(np.count_nonzero(used)))
        scores = np.where(used > 0, np.inf, wanted)
        return np.sort(np.argsort(-scores)[: max(min(self._size, np.count_nonzero(scores)), 1)])

    def run(self, room: float) -> Point:
        smooth, index = self._smooth.on_rows(self._leaf, self._chosen())
        D = sp.csr_array(self._columns[:, index])
        rows = np.flatnonzero(np.diff(D.indptr))
        penalties, x = self._penalties.part(rows, D[rows]), self._point.x[index]
        inner = Descent(smooth, penalties, self.metric[index], x, self._expired)
        inner.stiffness, goal = self._stiffness, max(_ROUGH * self._point.error, room / 2)
        while (found := inner.run(goal)).error > goal and inner.count < _MOST_RUNS:
            if self._expired():
                break
        x, self._stiffness = np.zeros(len(self.metric)), inner.stiffness
        x[index] = penalties.snapped(found.x, found.z, inner.stiffness * inner.metric)
        self._look(x, smooth.rows(x[index]))
        return self._point
