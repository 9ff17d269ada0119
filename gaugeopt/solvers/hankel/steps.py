"""The vector side of a step: the terms' proximal maps, and a least-squares fit to all copies.

This is ADMM, as in Fazel, Pong, Sun and Tseng, "Hankel Matrix Rank Minimization with Applications
to System Identification and Realization". H*H is diagonal, so the fit is exact in one iteration
where the terms read single entries.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gaugeopt.gauges.hankel import HankelAtoms, HankelGauge
from gaugeopt.losses import penalty, proximal
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from gaugeopt.program.program import Point, Term
from gaugeopt.program.scales import Scales, positive
from gaugeopt.solvers.hankel.matrix import MatrixCopy
from gaugeopt.solvers.spectral.layout import Pair
from gaugeopt.solvers.spectral.maps import Mixes
from reductions.arrays import Array, Values

_RELAXATION = 1.7
_FIRST_THRESHOLD = 0.03
"""The first threshold, as a share of the Frobenius norm that the data suggest."""
_EQUALITY_STIFFNESS = 100.0
"""An equality is always active, so it can be this much stiffer than the entries that it reads."""
_YIELDING = 1e-3
"""The share of its stiffness that the matrix keeps, while the multipliers are made to agree."""
_FIT_REDUCTION, _FIT_STEPS = 1e-3, 100
"""How far the conjugate gradients lower the residual that the last fit has now, and their limit."""


@dataclass(eq=False)
class _Copy:
    """A term's rows ``map(x) + offset``, with their proximal point and its multiplier.

    The stiffness is ``metric`` times the matrix's. Squares need no copy, and have no metric.
    """

    term: Term
    map: Mixes
    metric: Values | None
    point: Array
    multiplier: Array

    def rows(self, x: Array) -> Array:
        return self.map.apply(x) + self.term.offset

    def stiffness(self, level: float) -> Values:
        loss: Any = self.term.loss
        return loss.stiffness if self.metric is None else level * self.metric

    def advance(self, x: Array, level: float) -> None:
        if self.metric is not None:
            stiffness = self.stiffness(level)
            state = self.point + _RELAXATION * (self.rows(x) - self.point)
            state += self.multiplier / stiffness
            self.point = proximal.nearest(self.term.loss, state, stiffness)
            self.multiplier = stiffness * (state - self.point)

    def pull(self, x: Array, level: float) -> Array:
        """Return the multiplier that the fit balances at x."""
        return np.asarray(self.multiplier + self.stiffness(level) * (self.rows(x) - self.point))


class Steps:
    """The steps of one solve, on the gauge's variable and the free ones, end to end.

    Where the gauge's variable only stands in for an expression, the steps use the expression.
    """

    def __init__(self, scales: Scales, start: Point, rng: np.random.Generator) -> None:
        self._program = program = scales.program
        gauge: Any = program.gauge
        assert isinstance(gauge, HankelGauge) and program.model.gauge
        self._weights, self._split = gauge.map.weights, math.prod(gauge.shape)
        tie = program.model.gauge.tie
        self._tie = next((term for term in program.terms if term.written.key == tie), None)
        self._x = np.append(start.atoms.vector, start.free)  # type: ignore[attr-defined]
        squares: Values = scales.norm**2 / self._split
        if self._tie and self._tie.free:
            squares = self._tie.free.squared.apply(scales.free_units**2) + self._tie.offset**2
        norm, h = math.sqrt(np.sum(self._weights * squares)) or 1.0, program.penalty
        price = penalty.slope(h, norm) or scales.objective / norm
        self.level = self._next_level = price / (_FIRST_THRESHOLD * norm)
        self._metric = self._collected(self._weights, squared=True)
        # An entry that the matrix does not read yields as one of the same relative size would.
        typical = norm**2 / self._split / np.append(np.ones(self._split), scales.free_units**2)
        yields = 1 / np.where(self._metric > 0, self._metric, typical)
        self._copies = [self._copy(term, yields) for term in program.terms if term is not self._tie]
        self.matrix = MatrixCopy(gauge.map, h, self.vector, rng)
        self._squares, self._copied = np.zeros((2, len(self._x)))
        for copy in self._copies:
            diagonal = self._squares if copy.metric is None else self._copied
            copy.map.squared.collect(copy.stiffness(1.0), diagonal)
        self._settle()

    def _copy(self, term: Term, yields: Array) -> _Copy:
        A, zeros = Mixes(term.operator, term.free, len(term.offset), self._split), 0 * term.offset
        if isinstance(term.loss, ClippedSquares) and term.loss.is_quadratic:
            return _Copy(term, A, None, zeros, zeros)
        metric: Values = 1 / positive(A.squared.apply(yields))
        if term.written.loss.name == "equality":
            metric = _EQUALITY_STIFFNESS * metric
        elif not isinstance(term.loss, ClippedSquares | Kinked):
            metric = float(np.mean(metric))
        copy = _Copy(term, A, metric, A.apply(self._x) + term.offset, zeros)
        copy.advance(self._x, self.level)
        return copy

    def _read(self, x: Array) -> Array:
        """Return the linear part of the Hankel matrix's vector."""
        free = self._tie.free if self._tie else None
        return free.apply(x[self._split :]) if free else x[: self._split]

    def _collected(self, y: Array, squared: bool = False) -> Array:
        """Apply the adjoint of `_read`, or of the map with its squared coefficients."""
        if not (self._tie and self._tie.free):
            return np.append(y, np.zeros(self._program.free_length))
        free = self._tie.free.squared if squared else self._tie.free
        return np.append(np.zeros(self._split), free.adjoint(y))

    @property
    def vector(self) -> Array:
        return self._read(self._x) + (self._tie.offset if self._tie else 0.0)

    def _hessian_times(self, direction: Array, share: float) -> Array:
        total = self._collected(share * self.level * self._weights * self._read(direction))
        for copy in self._copies:
            copy.map.collect(copy.map.apply(direction), total, copy.stiffness(self.level))
        return total

    def _fit(self, sums: Array, share: float) -> Array:
        """Return the move that balances the terms' pulls with these sums of a multiplier.

        The matrix resists it at this share of its stiffness. This runs conjugate gradients.
        """
        residual, move = -self._collected(sums), np.zeros(len(self._x))
        for copy in self._copies:
            copy.map.collect(copy.pull(self._x, self.level), residual, -1.0)
        diagonal = self._squares + self.level * (self._copied + share * self._metric)
        diagonal[diagonal == 0] = np.inf
        direction = residual / diagonal
        first = size = float(residual @ direction)
        for _ in range(_FIT_STEPS):
            if size <= _FIT_REDUCTION**2 * first:
                break
            image = self._hessian_times(direction, share)
            if not (curvature := float(direction @ image)) > 0:
                break
            move += size / curvature * direction
            residual -= size / curvature * image
            last, size = size, float(residual @ (residual / diagonal))
            direction = residual / diagonal + size / last * direction
        return move

    @property
    def _pull(self) -> Array:
        """The sums of the matrix's multiplier that the fit balances."""
        return np.asarray(self.level * self._weights * (self.vector - self.matrix.target))

    def _settle(self) -> None:
        """Threshold the matrix, and fit the variables to all copies."""
        self.matrix.shrink(self.level)
        self._x = self._x + self._fit(self._pull, 1.0)

    def stiffen(self, factor: float) -> None:
        """Change the stiffness from the next step on. The multipliers stay as they are."""
        self._next_level = factor * self.level

    def step(self) -> None:
        self.matrix.advance(self.vector, _RELAXATION, self.level / self._next_level)
        self.level = self._next_level
        for copy in self._copies:
            copy.advance(self._x, self.level)
        self._settle()

    def pair(self, sizes: Array) -> Pair:
        """Return the last fit with its multipliers, given weights that add up to its gauge.

        What the terms' multipliers miss of the matrix's raises the polar in proportion, but moving
        them costs only its square. So they take up as much of that as they can.
        """
        matrix, own = self.matrix, {copy.term: copy for copy in self._copies}
        atoms = HankelAtoms(self.vector, sizes, matrix.right, matrix.multiplier(self.level))
        duals, rows, sums = [], [], matrix.sums(self.level)
        move = self._fit(sums, _YIELDING)
        for term in self._program.terms:
            is_curved = not (term.nonsmooth or isinstance(term.loss, ClippedSquares))
            rows.append(own[term].point if is_curved else None)
            if term is self._tie:
                duals.append(sums + _YIELDING * self.level * self._weights * self._read(move))
            else:
                duals.append(own[term].pull(self._x + move, self.level))
        h = self._program.penalty
        ball = max(matrix.price - penalty.slope(h, float(matrix.s.sum())), 0.0)
        point = Point(atoms, self._x[self._split :].copy())
        return Pair(point, duals, rows, [np.zeros(0)], (ball if h.radius < math.inf else 0.0,))
