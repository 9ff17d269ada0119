"""The natural sizes of a program, which make every tolerance and step length relative."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.losses import penalty
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.program.program import Point, Program, Term
from reductions import form
from reductions.arrays import Array

_LEAST_SHARE = 1e-2
"""A variable that shrinks towards zero is measured against this share of its natural size."""


def _demands(term: Term) -> tuple[float, float]:
    """Return the norm of the rows that the term moves from zero, and of all that it names."""
    loss, named = term.written.loss, float(np.linalg.norm(term.offset))
    if isinstance(loss, form.Logistic | form.Softmax):
        return (math.sqrt(len(term.offset)),) * 2
    if isinstance(loss, form.Piecewise) and loss.name == "inequality":
        return float(np.linalg.norm(np.maximum(term.offset, 0))), named
    if isinstance(loss, form.Balls):
        return named, max(named, float(np.linalg.norm(loss.radii)))
    if isinstance(loss, form.GroupNorms | form.Nuclear) and term.written.is_constraint:
        return named, max(named, loss.penalty.radius / math.sqrt(len(term.offset)))
    return named, named


@dataclass(frozen=True, eq=False)
class Scales:
    """Rough sizes, read from the data before solving. Each is computed when first needed."""

    program: Program

    def _unit(self, squared_norms: list[float]) -> float | None:
        """Return the entry size at which a variable with these coefficients meets the data."""
        pairs = [(d, n) for d, n in zip(self._all_demands, squared_norms, strict=True) if n > 0]
        needed = [demand[0] / math.sqrt(norm) for demand, norm in pairs if demand[0]]
        allowed = [demand[1] / math.sqrt(norm) for demand, norm in pairs if demand[1]]
        return max(needed) if needed else min(allowed, default=None)

    @cached_property
    def _all_demands(self) -> list[tuple[float, float]]:
        return [_demands(term) for term in self.program.terms]

    @cached_property
    def _root_count(self) -> float:
        return math.sqrt(max(math.prod(self.program.gauge.shape), 1))

    def _mean_curvature(self) -> float:
        """Return the curvature that the quadratic terms give an entry of the gauge's variable."""
        total = sum(
            float(np.sum(t.loss.stiffness * t.gauge_norms))
            for t in self.program.terms
            if isinstance(t.loss, ClippedSquares) and t.loss.is_quadratic
        )
        return 2 * self.program.cost.ridge + total / self._root_count**2

    @cached_property
    def _found_units(self) -> list[float | None]:
        program, cost = self.program, self.program.cost
        unit = self._unit([term.gauge_norms.sum() for term in program.terms])
        if program.remote and (sizes := program.remote.sizes).demand:
            unit = max(unit or 0.0, math.sqrt(sizes.demand / sizes.rows))
        limit = min(
            program.gauge.fixed_size or math.inf, program.penalty.radius, program.size_bound
        )
        if 0 < limit < math.inf:
            unit = min(unit or math.inf, limit / self._root_count)
        elif cost.norm and (stiffness := self._mean_curvature()):
            unit = max(unit or 0.0, cost.norm / (stiffness * self._root_count))
        columns = [
            t.free.squared.adjoint(np.ones(len(t.offset)))
            if t.free
            else np.zeros(program.free_length)
            for t in (program.terms if program.spans else ())
        ]
        return [
            unit,
            *(self._unit([c[span].sum() for c in columns]) for span in program.spans.values()),
        ]

    @cached_property
    def _units(self) -> list[float]:
        """A variable that meets no data takes its size from the others."""
        fallback = max((unit for unit in self._found_units if unit), default=1.0)
        return [unit or fallback for unit in self._found_units]

    @property
    def gauge_unit(self) -> float:
        """The size of an entry of the gauge's variable."""
        return self._units[0]

    @cached_property
    def free_units(self) -> Array:
        """The size of each entry of the free variables."""
        lengths = [span.stop - span.start for span in self.program.spans.values()]
        return np.repeat(self._units[1:], lengths)

    @property
    def size(self) -> float:
        """The gauge of a point with one atom and entries of that size."""
        return self.program.gauge.fixed_size or self.gauge_unit * self._root_count

    def row_sizes(self, term: Term) -> Array:
        """Return the size of each row of a term, which is positive."""
        return _positive(term.row_sizes(self.gauge_unit, self.free_units))

    def row_sizes_at(self, term: Term, point: Point) -> Array:
        """Return the size of each row's constant, or of its variable part at ``point``."""
        entry = self.program.gauge.operand(point.atoms).squared_norm()[0] ** 0.5 / self._root_count
        free = _LEAST_SHARE * self.free_units
        for span in self.program.spans.values():
            free[span] = max(free[span.start], np.sqrt(np.mean(point.free[span] ** 2)))
        sizes = term.row_sizes(max(entry, _LEAST_SHARE * self.gauge_unit), free)
        return _positive(np.maximum(sizes, np.abs(term.offset)))

    def term_value(self, term: Term) -> float:
        """Return the size of a term's value."""
        if not term.nonsmooth:
            return abs(term.loss.value(term.offset)) or abs(term.loss.value(self.row_sizes(term)))
        sizes = self.row_sizes(term)
        return max(abs(term.loss.value(sizes)), abs(term.loss.value(-sizes)))

    @cached_property
    def objective(self) -> float:
        """The size of the objective, without its constant."""
        program, cost = self.program, self.program.cost
        parts = [
            penalty.value(program.penalty, self.size),
            cost.norm * self.size / math.sqrt(max(min(program.gauge.shape), 1)),
            cost.ridge * self.size**2,
            float(np.abs(cost.free) @ self.free_units),
            program.remote.sizes.at_zero if program.remote else 0.0,
            *map(self.term_value, program.terms),
        ]
        return sum(parts) or 1.0


def _positive(sizes: Array) -> Array:
    return sizes if sizes.all() else np.where(sizes > 0, sizes, sizes.max() or 1.0)
