"""A block preconditioner for the edge of the spectrum, where the weakest atoms are.

There the gradient's singular values crowd about the price. Turning a weak atom towards another, or
towards a direction that just fails to enter, hardly changes the objective, yet the certificate
needs it done. A diagonal takes the price for its curvature. So each such turn gets a coordinate of
its own, beside the entries of the factors, with about its true curvature.
"""

from __future__ import annotations

import numpy as np

from gaugeopt.gauges.nuclear import FactorChart, NuclearGauge, balanced
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.kernels.products import add_product, matmul
from gaugeopt.operators.operands import Factors
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.growth import CROWD
from reductions.arrays import Array, Values
from reductions.lowrank import LowRank

_WEAK, _OUTSIDE = 32, 32
"""The most atoms that turn, and the most outside directions. More measure no better."""
_LEAST_UNKNOWNS = 5_000
"""A smaller problem may take Newton steps."""
_LINE, _MOST_ZEROS = 16, 0.1
"""The columns of a cache line in single precision, and the share of zeros that may fill one."""
_CAUTION = 8.0
"""The loss's curvature counts so many times over, since the coordinates overlap and the weak atoms
grow during a search. From 4 to 25 measure alike."""
_LEAST_CURVATURE = 1e-3
"""A share of the price, since the directions are only near the singular vectors."""


def _curvatures(evaluation: Evaluation, weak: LowRank, edge: LowRank) -> Array:
    """Return the second derivative in turning each weak atom towards each direction of the edge."""
    gauge, price = evaluation.problem.program.gauge, evaluation.price
    weights = np.append(weak.s, np.zeros(edge.rank - weak.rank))
    in_U = evaluation.curvature(Factors(edge.U, edge.V))[0]
    across = matmul((edge.U**2).T, in_U.astype(float))
    slack = np.abs(price - gauge.alignment(evaluation.gradient, edge)) + _LEAST_CURVATURE * price
    whole = _CAUTION * (weights + weights[:, None]) * (across + across.T) + 2 * slack[:, None]
    return np.asarray(whole[:, : weak.rank])


class EdgeChart:
    """The entries of W = [U; V], then C, where the last columns of the factors are W + Q C.

    The first columns may be zeros, which stay so, and start each row on a cache line.
    """

    rows = None

    def __init__(self, evaluation: Evaluation, atoms: LowRank, outside: LowRank) -> None:
        order, (m, n) = np.argsort(-atoms.s, kind="stable"), atoms.shape
        zeros = -atoms.rank % _LINE
        self._zeros = zeros if zeros <= _MOST_ZEROS * atoms.rank else 0
        self._width, self._weak = self._zeros + atoms.rank, min(_WEAK, atoms.rank)
        last = order[-self._weak :]
        weak = LowRank(atoms.U.take(last, axis=1), atoms.s[last], atoms.V.take(last, axis=1))
        edge = evaluation.problem.program.gauge.joined(weak, outside)
        self._curvature, self._split = _curvatures(evaluation, weak, edge), (m + n) * self._width
        self._directions = {np.dtype(float): np.vstack([edge.U, edge.V])}
        self.start = np.zeros(self._split + self._curvature.size)
        factors = Factors(*np.split(self.start[: self._split].reshape(m + n, -1), [m]))
        for own, given in zip(factors, (atoms.U, atoms.V), strict=True):
            np.multiply(given.take(order, axis=1), atoms.s[order] ** 0.5, out=own[:, self._zeros :])
        self._plain = FactorChart(factors)

    @staticmethod
    def of(evaluation: Evaluation, point: Point, candidates: Atoms | None) -> EdgeChart | None:
        """Return the chart, for a smooth loss of entries at a rank where atoms crowd."""
        problem, gauge, atoms = evaluation.problem, evaluation.problem.program.gauge, point.atoms
        if type(gauge) is not NuclearGauge or not (problem.program.is_smooth and problem.is_fused):
            return None
        is_large = point.rank >= CROWD and point.rank * sum(gauge.shape) >= _LEAST_UNKNOWNS
        if not (is_large and evaluation.price > 0):
            return None
        assert isinstance(atoms, LowRank) and isinstance(candidates, LowRank)
        is_outside = candidates.s < evaluation.price
        weights = 1.0 * (is_outside & (np.cumsum(is_outside) <= _OUTSIDE))
        return EdgeChart(evaluation, atoms, gauge.reweighted(candidates, weights))

    def _in(self, x: Array) -> Array:
        """Return Q in the precision of x."""
        if x.dtype not in self._directions:
            self._directions[x.dtype] = self._directions[np.dtype(float)].astype(x.dtype)
        return self._directions[x.dtype]

    def _last_columns(self, x: Array) -> Array:
        return x[: self._split].reshape(-1, self._width)[:, -self._weak :]

    def operand(self, x: Array) -> Factors:
        """Return the factors, after rewriting x as the same point with no C. That saves a copy."""
        turns = x[self._split :].reshape(self._curvature.shape)
        if turns.any():
            add_product(self._in(x), turns, self._last_columns(x))
            turns[:] = 0
        return self._plain.operand(x[: self._split])

    def size(self, x: Array) -> float:
        """Return the size, here and in `gradient`, of an x that `operand` has seen."""
        return self._plain.size(x[: self._split])

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        gradient = np.empty_like(x)
        self._plain.gradient(x[: self._split], parts, price, gradient[: self._split])
        gradient[self._split :] = matmul(self._in(x).T, self._last_columns(gradient)).ravel()
        return gradient

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        diagonal = np.concatenate([parts[0].ravel(), parts[1].ravel(), self._curvature.ravel()])
        diagonal[: self._split] += damping
        return diagonal

    def atoms(self, x: Array) -> LowRank:
        return balanced(*(own[:, self._zeros :] for own in self.operand(x)))
