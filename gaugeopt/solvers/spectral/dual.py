"""Quasi-Newton steps on the dual, for a projection with a few equalities.

Where the squares are a multiple of a block's own metric, one proximal map minimises the Lagrangian,
and the dual is smooth. After Malick, "A Dual Approach to Semidefinite Least-Squares Problems".
"""

import math
from collections.abc import Callable

import numpy as np

from gaugeopt.losses.piecewise import Kinked
from gaugeopt.program.program import Point
from gaugeopt.solvers.control.rounds import Rounds
from gaugeopt.solvers.numerics import lbfgs
from gaugeopt.solvers.spectral.layout import Layout, Pair, Piece
from gaugeopt.solvers.spectral.maps import Picks
from gaugeopt.solvers.spectral.penalised import Penalised, joined_atoms
from gaugeopt.solvers.spectral.splitting import Splitting
from reductions.arrays import Array, Values

_MOST_ROWS = 4
"""With more equalities than this for each row and column, the dual is too flat to pay."""
_MATCH = 1e-10
"""The relative difference between the curvature and the metric that is put down to rounding."""
_SLACK = 0.1
"""A proximal point may miss by this share of the distance that costs the whole goal."""
_IDLE = 3
"""So many evaluations without a new least error show that single precision is spent."""


def _is_equality(piece: Piece) -> bool:
    loss = piece.loss
    return isinstance(loss, Kinked) and bool(
        np.isinf(loss.lower).all() & np.isinf(loss.upper).all()
    )


def _symmetrised(layout: Layout, values: Array) -> Array:
    if not layout.program.symmetric:
        return values
    matrix = values.reshape(layout.program.gauge.shape)
    return np.asarray((matrix + matrix.T).ravel() / 2)


class DualAscent:
    """The steps of one solve. ``error`` estimates the gap and the residual."""

    @staticmethod
    def of(layout: Layout, duals: list[Array]) -> "DualAscent | None":
        """Return None unless the layout is such a projection. ``duals`` start the steps."""
        others = [piece for piece in layout.pieces if not piece.is_quadratic]
        is_plain = all(isinstance(p.map, Picks) for p in layout.pieces if p.is_quadratic)
        is_few = sum(p.map.rows for p in others) <= _MOST_ROWS * sum(layout.program.gauge.shape)
        is_alone = not layout.program.is_product and 0 < layout.split == layout.length
        if not (is_alone and is_plain and is_few and all(map(_is_equality, others))):
            return None
        block = Penalised(layout, range(1))
        levels = _symmetrised(layout, layout.quadratic[0]) / block.metric
        if not levels.min() > (1 - _MATCH) * levels.max():
            return None
        given = dict(zip(layout.pieces, duals, strict=True))
        return DualAscent(
            layout, block, float(levels[0]), {piece: given[piece] for piece in others}
        )

    def __init__(
        self, layout: Layout, block: Penalised, level: float, duals: dict[Piece, Array]
    ) -> None:
        self._layout, self.blocks, self._level, self._pieces = layout, [block], level, list(duals)
        self._curvature: Values = level * block.metric
        self._centre = _symmetrised(layout, layout.quadratic[1]) / self._curvature
        self._y, self._x = np.concatenate([np.zeros(0), *duals.values()]), layout.start
        self._ends = np.cumsum([piece.map.rows for piece in self._pieces], dtype=int)
        steps = np.broadcast_to(1 / self._curvature, layout.length).copy()
        diagonal = np.concatenate([np.zeros(0), *(p.map.squared.apply(steps) for p in duals)])
        self._diagonal = np.where(diagonal > 0, diagonal, 1.0)
        self.error, self._slack, self._idle, self._is_halted = math.inf, math.inf, 0, False
        self._goal = 1.0
        squares = (p.loss.value(p.rows(self._centre)) for p in layout.pieces if p.is_quadratic)
        self._constant = float(sum(squares) + layout.cost @ self._centre)

    def _duals(self, y: Array) -> dict[Piece, Array]:
        return dict(zip(self._pieces, np.split(y, self._ends), strict=False))

    def _value(self, x: Array) -> float:
        """Return the squares and the cost, less their value at the centre."""
        step = x - self._centre
        if np.ndim(self._curvature):
            return float(step @ (self._curvature * step)) / 2
        return float(self._curvature * (step @ step)) / 2

    def _negated_dual(self, y: Array) -> tuple[float, Array]:
        (block,), v = self.blocks, np.zeros(self._layout.length)
        for piece, own in self._duals(y).items():
            piece.map.collect(own, v, -1.0)
        v /= self._curvature
        v += self._centre
        x = block.nearest(v, self._level, self._slack)
        misses = np.concatenate([np.zeros(0), *(piece.rows(x) for piece in self._pieces)])
        squares, priced = self._value(x), block.value(x)
        error = self._estimate(x, squares, priced, float(y @ misses))
        self._idle = self._idle + 1 if error >= self.error else 0
        self._y, self._x, self.error = y, x, error
        return -(squares + priced + float(y @ misses)), -misses

    def _estimate(self, x: Array, squares: float, priced: float, worth: float) -> float:
        """Return the error at x, once its diagonal is rescaled to any sums that it holds."""
        layout, held = self._layout, self._layout.held.get(0)
        misses = [np.max(p.rows(x) ** 2 / p.sizes) for p in self._pieces if p is not held]
        if held:
            sums = layout.program.gauge.sums  # type: ignore[attr-defined]
            if not (found := held.map.apply(x)).min() > 0:
                return math.inf
            ratios = sums.spread(np.sqrt(sums.totals / found), 1.0)
            rescaled = x.reshape(len(ratios), -1) * ratios
            rescaled *= ratios[:, None]
            x = rescaled.ravel()
            worth -= self._value(x) - squares + self.blocks[0].value(x) - priced
        magnitude = abs(squares + priced + self._constant) or math.ulp(0.0)
        self._slack = self._slack and _SLACK * math.sqrt(self._goal * magnitude)
        return max(abs(worth) / magnitude, math.sqrt(max(misses, default=0.0)))

    def advance(self, rounds: Rounds, halt: Callable[[], bool]) -> None:
        """Take a round of steps. The first call works in single precision, while that helps."""
        self.error, self._idle, self._goal = math.inf, 0, rounds.goal
        self.blocks[0].discount = rounds.discount

        def is_over(y: Array) -> bool:
            is_spent = self._slack > 0 and self._idle >= _IDLE and self.error < math.inf
            return self.error <= rounds.goal or is_spent or self._is_halted

        def function(y: Array) -> tuple[float, Array]:
            found, self._is_halted = self._negated_dual(y), halt()
            return found

        lbfgs.minimise(function, self._y, self._diagonal, lbfgs.Stop(0.0, rounds.steps, is_over))
        self._slack = 0.0

    def as_splitting(self, expired: Callable[[], bool]) -> Splitting:
        """Return steps of the other kind, which go on from here."""
        layout, own = self._layout, self._duals(self._y)
        duals = [own[p] if p in own else p.loss.stiffness * p.rows(self._x) for p in layout.pieces]
        layout.start = self._x
        return Splitting(layout, duals, expired)

    def pair(self) -> Pair:
        layout = self._layout
        point = Point(joined_atoms(layout, self.blocks), np.zeros(0))
        return layout.pair(
            point, self.blocks[0].remainder(), self._duals(self._y), tuple(self.blocks[0].balls())
        )
