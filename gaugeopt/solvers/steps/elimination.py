"""Solving exactly for rows of a factor, so that the quasi-Newton method can do without them.

Under squares a row has a closed form given the other factor. In regression the rows have the
features' units, which make a narrow, curved valley of the factors. Solving for them removes it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gaugeopt.gauges.nuclear import NuclearGauge, balanced
from gaugeopt.kernels.products import matmul
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.operators.maps import Sandwich, Whole
from gaugeopt.operators.operands import Factors
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import SmoothProblem, SmoothTerm
from reductions.arrays import Array, Matrix, Values
from reductions.lowrank import LowRank

_UNEVEN = 30.0
"""The ratio of a design's singular values past which solving for U is worth an SVD of V."""


def _lone_squares(problem: SmoothProblem) -> SmoothTerm | None:
    """Return the term, if the variable has only a sum of squares and a nuclear-norm penalty."""
    program, h, cost = problem.program, problem.penalty, problem.cost
    terms = [term for term in problem.terms if term.operator]
    if len(terms) != 1 or cost.matrix is not None or cost.ridge or program.remote:
        return None
    is_plain = (
        isinstance(program.gauge, NuclearGauge) and program.is_smooth and program.penalty.is_linear
    )
    is_squares = isinstance(terms[0].loss, ClippedSquares) and terms[0].loss.is_quadratic
    return terms[0] if is_plain and is_squares and h.price(0.0) > 0 else None


class RegressionChart:
    """The factor V alone, under the squares of diag(d) U V' + Y. Each row of U is solved for."""

    rows = None

    def __init__(
        self, d: Array, Y: Array, stiffness: float, price: float, factors: Factors
    ) -> None:
        self._squares, self._pull = stiffness * d[:, None] ** 2, -stiffness * d[:, None] * Y
        self._price, self._shape, self.start = price, factors.V.shape, factors.V.ravel()

    @staticmethod
    def of(problem: SmoothProblem, point: Point) -> RegressionChart | None:
        """Return the chart, if the design has been made diagonal and is uneven."""
        term = _lone_squares(problem)
        if term is None or term.free or not point.rank or not isinstance(term.operator, Sandwich):
            return None
        left: Matrix = term.operator.left
        whole, loss = term.operator.inner, term.loss
        is_whole = isinstance(whole, Whole) and not whole.transposed and term.operator.right is None
        if not (is_whole and sp.issparse(left) and left.shape[0] == left.shape[1]):
            return None
        assert isinstance(whole, Whole) and isinstance(loss, ClippedSquares)
        d = whole.scale * left.diagonal()
        if np.ndim(loss.stiffness) or np.count_nonzero(d) < left.count_nonzero():
            return None
        if np.abs(d).max() <= _UNEVEN * np.abs(d).min():
            return None
        factors = problem.program.gauge.operand(point.atoms)
        assert isinstance(factors, Factors)
        price = problem.penalty.price(0.0)
        return RegressionChart(d, term.offset.reshape(whole.shape), loss.stiffness, price, factors)

    def operand(self, x: Array) -> Factors:
        V = x.reshape(self._shape)
        basis, roots, turn = np.linalg.svd(V, full_matrices=False)
        shares = roots / (self._squares * roots**2 + self._price)
        self._last = Factors((matmul(self._pull, basis) * shares) @ turn, V)
        return self._last

    def size(self, x: Array) -> float:
        """Return the size, with U as `operand` last found it."""
        return float(x @ x + np.vdot(self._last.U, self._last.U)) / 2

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        return np.asarray(parts[1].ravel() + price * x)

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        """Each row of U follows V, which leaves little of that row's curvature."""
        (U, V), price = self._last, self._price
        left = self._squares * price / (self._squares * np.sum(V * V, axis=0) + price)
        own = np.sum(left * U * U, axis=0)
        return np.asarray(np.broadcast_to(own + damping, V.shape).ravel())

    def atoms(self, x: Array) -> LowRank:
        return balanced(*self.operand(x))
