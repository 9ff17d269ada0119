"""The size against which each row of a constraint is judged.

It is the largest of the row's constant, the products that the row adds up, and a floor. Only the
entries that the row reads go into it, so a large entry elsewhere hides nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.operators.maps import Entries, Operator
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense, Factors, Operand
from gaugeopt.program.program import Point, Term
from gaugeopt.program.scales import Scales, demands, positive
from gaugeopt.program.units import Squares, entry_sizes, levels
from reductions.arrays import Array

_LEAST_SHARE = 1e-2
"""A variable that shrinks towards zero is measured against this share of its natural size."""

_DENSE_ENTRIES, _DENSE_FACTOR = 250_000, 4
"""A matrix is handled entry by entry up to this size, or up to this many entries for each row."""


def _is_affordable(operator: Operator) -> bool:
    return operator.shape[0] * operator.shape[1] <= max(
        _DENSE_ENTRIES, _DENSE_FACTOR * operator.rows
    )


def summand_squares(term: Term, operand: Operand, free: Array) -> Array:
    """Return each row's sum of squared products. For factors, every atom adds its own."""
    squares = np.zeros(len(term.offset))
    if term.operator:
        squares = type(operand)(*(field**2 for field in operand)).image(term.operator.squared)
    return squares + term.free.squared.apply(free**2) if term.free else squares


@dataclass(frozen=True, eq=False)
class RowSizes:
    """The sizes for one program."""

    scales: Scales

    def at(self, term: Term, point: Point) -> Array:
        """Return the size of each row of a constraint."""
        program, named = self.scales.program, self._named[term]
        if isinstance(term.operator, Entries) and not term.free and named.all():
            return named
        operand, free = program.gauge.operand(point.atoms), program.frame.written_free(point.free)
        if isinstance(operand, Factors) and term.operator and _is_affordable(term.operator):
            operand = Dense(formed(operand.as_matrix()))
        sizes = np.maximum(np.sqrt(summand_squares(term, operand, free)), named)
        if named.all():
            return sizes
        return positive(
            np.where(named > 0, sizes, np.maximum(sizes, self._floor(term, operand, free)))
        )

    @cached_property
    def _named(self) -> dict[Term, Array]:
        """Each row's constant, raised to the size of its kind, since one may be small by chance."""

        def named(term: Term) -> Array:
            constants = self.scales.program.written_offset(term)
            level = levels(constants)
            floor = np.minimum(level, self.scales.row_sizes(term))
            return np.asarray(np.maximum(np.abs(constants), floor) * (level > 0))

        return {t: named(t) for t in self.scales.program.terms if t.written.is_constraint}

    def _floor(self, term: Term, operand: Operand, free: Array) -> Array:
        """Return the size of rows without a constant, at the least units that the data give."""

        def share(norm: float, natural: float) -> float:
            return float(np.clip(norm / natural, _LEAST_SHARE, 1.0))

        squares = np.zeros(len(term.offset))
        if term.operator:
            shrinkage = share(operand.squared_norm()[0] ** 0.5, self.scales.norm)
            squares = shrinkage**2 * self._gauge_floors[term]
        if term.free:
            shrinkage = share(
                float(np.linalg.norm(free / self.scales.free_units)), len(free) ** 0.5
            )
            squares = squares + shrinkage**2 * term.free.squared.apply(self._least_free)
        return np.asarray(np.sqrt(squares))

    def _least(self, maps: list[tuple[Term, Squares]], natural: Array) -> Array:
        """Return each entry's squared size in the term that needs it to be smallest."""
        least = np.full(len(natural), np.inf)
        for term, squares in maps:
            if size := demands(term)[1] / len(term.offset) ** 0.5:
                constants = self.scales.program.written_offset(term)
                level = levels(constants) if constants.any() else np.full(len(constants), size)
                found = entry_sizes(
                    squares, (np.maximum(np.abs(constants), level) * (level > 0)) ** 2
                )
                np.minimum(least, found, out=least, where=found > 0)
        return np.asarray(np.minimum(np.where(least < np.inf, least, least.min()), natural))

    @cached_property
    def _least_free(self) -> Array:
        maps = [(t, Squares.of(t.free)) for t in self.scales.program.terms if t.free]
        return self._least(maps, self.scales.free_units**2)

    @cached_property
    def _gauge_floors(self) -> dict[Term, Array]:
        scales, shape = self.scales, self.scales.program.gauge.shape
        reading = [(t, t.operator) for t in scales.program.terms if t.operator]
        if not any(_is_affordable(operator) for _, operator in reading):
            return {t: scales.gauge_squares(t) for t, _ in reading if t in self._named}
        own = formed(scales.gauge_profile.as_matrix()) if scales.gauge_profile else np.ones(shape)
        maps = [(t, Squares.of(operator)) for t, operator in reading]
        least = self._least(maps, scales.gauge_unit**2 * own.ravel())
        return {t: squares.apply(least) for t, squares in maps if t in self._named}
