"""Steps on the dual, for one loss beside a weighted l1 norm of its own rows.

The norm confines the loss's multiplier to a box, and the loss says how to climb within one.
"""

import math
from collections.abc import Callable

import numpy as np

from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.losses.protocols import Boxable, Climb
from gaugeopt.program.program import Point
from gaugeopt.solvers.control.rounds import Rounds
from gaugeopt.solvers.spectral.layout import Layout, Pair
from gaugeopt.solvers.spectral.maps import Picks
from gaugeopt.solvers.spectral.splitting import Splitting
from reductions.arrays import Array

_SLACK = 0.01
"""A step is solved to this share of the gap."""
_SLOW, _PATIENCE = 0.7, 5
"""A step is slow if it leaves this share of the least gap and rise. So many in a row end them."""


class BoxAscent:
    """The steps of one solve. ``error`` is the relative gap.

    They are ``is_spent`` once the splitting is the better bet.
    """

    @staticmethod
    def of(layout: Layout, duals: list[Array], expired: Callable[[], bool]) -> "BoxAscent | None":
        """Return None unless the layout is of that kind. ``duals`` start the steps."""
        gauge, h = layout.program.gauge, layout.program.penalty
        is_l1 = isinstance(gauge, GroupGauge) and len(gauge.weights) == layout.split
        if not (is_l1 and h.is_linear and len(layout.pieces) == 1) or layout.cost.any():
            return None
        (piece,), A = layout.pieces, layout.pieces[0].map
        if not (isinstance(piece.loss, Boxable) and isinstance(A, Picks)) or np.any(piece.offset):
            return None
        if not (np.all(A.weights) and (np.bincount(A.cells, minlength=layout.length) == 1).all()):
            return None
        assert isinstance(gauge, GroupGauge)
        prices, inverse = np.zeros(layout.length), Picks(A.cells, 1 / A.weights)
        prices[: layout.split] = h.slope * gauge.weights[gauge.labels]
        limits = np.abs(inverse.apply(prices))
        climb = piece.loss.boxed(limits, piece.rows(layout.start), duals[0])
        return (
            BoxAscent(layout, climb, limits, inverse, expired) if climb.bound > -math.inf else None
        )

    def __init__(
        self,
        layout: Layout,
        climb: Climb,
        limits: Array,
        inverse: Picks,
        expired: Callable[[], bool],
    ) -> None:
        self._expired = expired
        self._layout, self._climb, self._limits, self._inverse = layout, climb, limits, inverse
        self.error, self.is_spent, self._slow = math.inf, False, 0
        self._least = np.full(2, math.inf)

    @property
    def _magnitude(self) -> float:
        bound, constant = self._climb.bound, self._layout.program.cost.constant
        return min(abs(bound), abs(bound + constant)) or math.ulp(1.0)

    def _gap(self) -> float:
        rows, bound = self._climb.rows, self._climb.bound
        value = self._layout.pieces[0].loss.value(rows) + float(self._limits @ np.abs(rows))
        return float(abs(value - bound) / self._magnitude)

    def advance(self, rounds: Rounds, halt: Callable[[], bool]) -> None:
        """Take a round of steps, which ends early if the error falls to its goal."""
        for _ in range(rounds.steps):
            before = self._climb.bound
            has_moved = self._climb.improve(_SLACK * float(self._least.min()), self._expired)
            self.error = self._gap()
            # Until the point is in its domain, only the bound's rise shows progress.
            found = np.array([self.error, abs(self._climb.bound - before) / self._magnitude])
            self._slow = 0 if (found < _SLOW * self._least).any() else self._slow + 1
            self._least = np.minimum(self._least, found)
            self.is_spent = not has_moved or self._slow >= _PATIENCE
            if self.error <= rounds.goal or self.is_spent or halt():
                return

    def _variable(self) -> Array:
        x = np.zeros(self._layout.length)
        self._inverse.collect(self._climb.rows, x)
        return x

    def as_splitting(self, expired: Callable[[], bool]) -> Splitting:
        """Return steps of the other kind, which go on from here."""
        self._layout.start = self._variable()
        return Splitting(self._layout, [self._climb.y], expired)

    def pair(self) -> Pair:
        layout, x, gauge = self._layout, self._variable(), self._layout.program.gauge
        assert isinstance(gauge, GroupGauge)
        point = Point(gauge.decomposed(x[: layout.split]), x[layout.split :])
        return layout.pair(point, x, {layout.pieces[0]: self._climb.y}, (0.0,))
