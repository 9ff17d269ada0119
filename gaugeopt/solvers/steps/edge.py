"""A block preconditioner for the edge of the spectrum, where the weakest atoms are.

There the gradient's singular values crowd about the price. Turning a weak atom towards another, or
towards a direction that just fails to enter, hardly changes the objective, yet the certificate
needs it done. A diagonal takes the price for its curvature. So each such turn gets a coordinate of
its own, beside the entries of the factors, with its true curvature.
"""

from __future__ import annotations

import numpy as np

from gaugeopt.gauges.nuclear import FactorChart, NuclearGauge, balanced
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.operands import Factors
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.growth import CROWD
from reductions.arrays import Array, Values
from reductions.lowrank import LowRank

_WEAK, _OUTSIDE = 32, 16
"""The most atoms that turn, and the most outside directions. More measure no better."""
_LEAST_UNKNOWNS = 5_000
"""A smaller problem may take Newton steps."""
_LEAST_CURVATURE = 1e-3
"""A share of the price, since the directions are only near the singular vectors."""


class EdgeChart:
    """The entries of W = [U; V], then C, where the last columns of the factors are W + Q C."""

    rows = None

    def __init__(self, evaluation: Evaluation, atoms: LowRank, outside: LowRank) -> None:
        gauge, price = evaluation.problem.program.gauge, evaluation.price
        order = np.argsort(-atoms.s, kind="stable")
        if (np.diff(order) != 1).any():
            atoms = LowRank(
                atoms.U.take(order, axis=1), atoms.s[order], atoms.V.take(order, axis=1)
            )
        factors = gauge.operand(atoms)
        assert isinstance(factors, Factors)
        self._plain, self._rank, self._weak = (
            FactorChart(factors),
            atoms.rank,
            min(_WEAK, atoms.rank),
        )
        weak = slice(-self._weak, None)
        edge = gauge.joined(LowRank(atoms.U[:, weak], atoms.s[weak], atoms.V[:, weak]), outside)
        weights = np.append(atoms.s[weak], np.zeros(outside.rank))
        across = matmul(
            (edge.U**2).T, evaluation.curvature(Factors(edge.U, edge.V))[0].astype(float)
        )
        slack = (
            np.abs(price - gauge.alignment(evaluation.gradient, edge)) + _LEAST_CURVATURE * price
        )
        curvature = (weights + weights[:, None]) * (across + across.T) + 2 * slack[:, None]
        self._curvature, self._split = curvature[:, : self._weak], len(self._plain.start)
        self._directions = {np.dtype(float): np.vstack([edge.U, edge.V])}
        self.start = np.append(self._plain.start, np.zeros(self._curvature.size))

    @staticmethod
    def of(evaluation: Evaluation, point: Point, candidates: Atoms | None) -> EdgeChart | None:
        """Return the chart, for a smooth loss of entries at a rank where atoms crowd."""
        problem, gauge, atoms = evaluation.problem, evaluation.problem.program.gauge, point.atoms
        if type(gauge) is not NuclearGauge or not (problem.program.is_smooth and problem.is_fused):
            return None
        if point.rank < CROWD or point.rank * sum(gauge.shape) < _LEAST_UNKNOWNS:
            return None
        assert isinstance(atoms, LowRank) and isinstance(candidates, LowRank)
        is_outside = candidates.s < evaluation.price
        weights = 1.0 * (is_outside & (np.cumsum(is_outside) <= _OUTSIDE))
        return (
            EdgeChart(evaluation, atoms, gauge.reweighted(candidates, weights))
            if evaluation.price > 0
            else None
        )

    def _in(self, x: Array) -> Array:
        """Return Q in the precision of x."""
        if x.dtype not in self._directions:
            self._directions[x.dtype] = self._directions[np.dtype(float)].astype(x.dtype)
        return self._directions[x.dtype]

    def _last_columns(self, x: Array) -> Array:
        return x[: self._split].reshape(-1, self._rank)[:, -self._weak :]

    def operand(self, x: Array) -> Factors:
        self._entries = x[: self._split].copy()
        turned = self._last_columns(self._entries)
        turned += matmul(self._in(x), x[self._split :].reshape(self._curvature.shape))
        return self._plain.operand(self._entries)

    def size(self, x: Array) -> float:
        """Return the size, here and in `gradient`, of the factors that `operand` last gave."""
        return self._plain.size(self._entries)

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        gradient = np.empty_like(x)
        self._plain.gradient(self._entries, parts, price, gradient[: self._split])
        gradient[self._split :] = matmul(self._in(x).T, self._last_columns(gradient)).ravel()
        return gradient

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        return np.append(self._plain.diagonal(parts, damping), self._curvature)

    def atoms(self, x: Array) -> LowRank:
        return balanced(*self.operand(x))
