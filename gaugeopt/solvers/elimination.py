"""Solving exactly for the rows of a factor that have few observations.

In ratings data most rows are short. They hold most of the unknowns and little of the data, and a
diagonal preconditioner suits them worst. Under squares each has a closed form given the other
factor, as in alternating least squares, so the quasi-Newton method can do without them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gaugeopt.gauges.nuclear import NuclearGauge, balanced
from gaugeopt.kernels.pattern import parameter
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.operators.maps import Entries
from gaugeopt.operators.operands import Factors
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import SmoothProblem, SmoothTerm
from reductions.arrays import Array
from reductions.lowrank import LowRank

_LONGEST = 16
"""Solving for a row with more entries than this costs more than it saves."""
_MIN_SHARE, _MIN_UNKNOWNS = 0.4, 5_000
"""The share of the longer side's rows, and the count of unknowns, that are worth eliminating."""


class EliminatingChart:
    """The long rows of the taller factor, then all of the other factor."""

    rows = None

    def __init__(self, term: SmoothTerm, price: float, factors: Factors, longest: int) -> None:
        assert isinstance(term.operator, Entries) and isinstance(term.loss, ClippedSquares)
        self._term, self._entries, self._price, self._longest = term, term.operator, price, longest
        self._stiffness, self._offset = term.loss.parameters[0], term.offset
        tall, other = self._oriented(*factors)
        self._tall, self._shape = np.array(tall, order="C"), other.shape
        self._long = np.flatnonzero(term.operator.pattern.counts > longest)
        self.start = self._packed(factors)

    @staticmethod
    def of(problem: SmoothProblem, point: Point) -> EliminatingChart | None:
        """Return the chart, if the loss is squares of entries and enough rows are short."""
        terms, gauge, h = (
            [t for t in problem.terms if t.operator],
            problem.program.gauge,
            problem.penalty,
        )
        is_plain = (
            len(terms) == 1
            and problem.cost.matrix is None
            and not (problem.cost.ridge or problem.program.remote)
        )
        if not (
            is_plain and isinstance(gauge, NuclearGauge) and h.h.is_linear and h.price(0.0) > 0
        ):
            return None
        entries, loss = terms[0].operator, terms[0].loss
        if not (
            isinstance(entries, Entries) and isinstance(loss, ClippedSquares) and loss.is_quadratic
        ):
            return None
        longest = min(_LONGEST, point.rank)
        short = np.count_nonzero(entries.pattern.counts <= longest)
        if short < _MIN_SHARE * entries.pattern.shape[0] or short * point.rank < _MIN_UNKNOWNS:
            return None
        if not (
            problem.program.is_smooth and entries.pattern.bands == 1 and np.all(entries.weights)
        ):
            return None
        return EliminatingChart(terms[0], h.price(0.0), gauge.operand(point.atoms), longest)

    def _oriented(self, U: Array, V: Array) -> Factors:
        return Factors(V, U) if self._entries.flipped else Factors(U, V)

    def _packed(self, parts: tuple[Array, ...]) -> Array:
        tall, other = self._oriented(*parts[:2])
        return np.concatenate([tall[self._long].ravel(), other.ravel()])

    def hold(self, free: Array) -> None:
        """Set the free variables at which the short rows are solved for."""
        if self._term.free:
            self._offset = self._term.offset + self._term.free.apply(free)

    def operand(self, x: Array) -> Factors:
        """Return the factors. The taller one is a buffer, which the next call overwrites."""
        split, rank = len(x) - self._shape[0] * self._shape[1], self._shape[1]
        self._tall[self._long], other = x[:split].reshape(-1, rank), x[split:].reshape(self._shape)
        loss = parameter(self._entries.weights), self._offset, self._stiffness
        self._entries.pattern.solve_short_rows(loss, self._price, other, self._longest, self._tall)
        kept = self._tall[self._long]
        self._eliminated = float(np.vdot(self._tall, self._tall) - np.vdot(kept, kept))
        return self._oriented(self._tall, other)

    def size(self, x: Array) -> float:
        """Return the size, counting the short rows as `operand` last found them."""
        return (float(x @ x) + self._eliminated) / 2

    def gradient(self, x: Array, parts: tuple[Array, ...], price: float) -> Array:
        return self._packed(parts) + price * x

    def diagonal(self, parts: tuple[Array, ...], damping: Any) -> Array:
        return np.asarray(self._packed(parts) + damping)

    def atoms(self, x: Array) -> LowRank:
        return balanced(*self.operand(x))
