"""The size against which each row of a constraint is judged.

It is the largest of the row's constant, the products that the row adds up, and a floor. Only the
entries that the row reads go into it, so a large entry elsewhere hides nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.operators.blocks import each
from gaugeopt.operators.maps import Entries, Operator
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense, Factors
from gaugeopt.program.program import Point, Term
from gaugeopt.program.scales import Scales, demands, positive
from gaugeopt.program.units import Squares, entry_sizes, levels
from reductions.arrays import Array
from reductions.rounding import SUMMED

_LEAST_SHARE = 1e-2
"""A variable that shrinks towards zero is measured against this share of its natural size."""


_DENSE_ENTRIES, _DENSE_FACTOR = 250_000, 4
"""A matrix is handled entry by entry up to this size, or up to this many entries for each row."""


def _is_affordable(operator: Operator) -> bool:
    return operator.shape[0] * operator.shape[1] <= max(
        _DENSE_ENTRIES, _DENSE_FACTOR * operator.rows
    )


def summand_squares(term: Term, operands: Sequence[Dense | Factors], free: Array) -> Array:
    """Return each row's sum of squared products. For factors, every atom adds its own."""
    squares = np.zeros(len(term.offset))
    for operator, own in zip(each(term.operator), operands, strict=False):
        if operator:
            squares += type(own)(*(field**2 for field in own)).image(operator.squared)
    return squares + term.free.squared.apply(free**2) if term.free else squares


@dataclass(frozen=True, eq=False)
class RowSizes:
    """The sizes for one program, whose rows may miss by ``tol`` times these."""

    scales: Scales
    tol: float

    def at(self, term: Term, point: Point) -> Array:
        """Return the size of each row of a constraint. A mean that was fitted does not count."""
        written = self.written(term, point)
        if self.scales.program.origin is None or not term.free:
            return written
        moved = np.maximum(np.abs(term.offset), np.sqrt(term.free.squared.apply(point.free**2)))
        least = np.maximum(self.scales.row_sizes(term), SUMMED / self.tol * written)
        return np.minimum(np.maximum(moved, least), written)

    def written(self, term: Term, point: Point) -> Array:
        """Return the sizes with any mean left in."""
        program, named = self.scales.program, self._named[term]
        maps = [operator for operator in each(term.operator) if operator]
        if len(maps) == 1 and isinstance(maps[0], Entries) and not term.free and named.all():
            return named
        free = program.written_free(point.free)
        operands = [
            Dense(formed(own.as_matrix())) if operator and _is_affordable(operator) else own
            for operator, own in zip(
                each(term.operator), each(program.gauge.operand(point.atoms)), strict=False
            )
        ]
        sizes = np.maximum(np.sqrt(summand_squares(term, operands, free)), named)
        if named.all():
            return sizes
        floor = self._floor(term, operands, free)
        return positive(np.where(named > 0, sizes, np.maximum(sizes, floor)))

    @cached_property
    def _named(self) -> dict[Term, Array]:
        """Each row's constant, raised to the size of its kind, since one may be small by chance."""

        def named(term: Term) -> Array:
            constants = self.scales.program.written_offset(term)
            level = levels(constants)
            floor = np.minimum(level, self.scales.row_sizes(term))
            return np.asarray(np.maximum(np.abs(constants), floor) * (level > 0))

        return {t: named(t) for t in self.scales.program.terms if t.written.is_constraint}

    def _floor(self, term: Term, operands: Sequence[Dense | Factors], free: Array) -> Array:
        """Return the size of rows without a constant, at the least units that the data give."""

        def share(norm: float, natural: float) -> float:
            return float(np.clip(norm / natural, _LEAST_SHARE, 1.0))

        squares = np.zeros(len(term.offset))
        for block, floors, own in zip(
            self.scales.blocks, self._gauge_floors, operands, strict=False
        ):
            if (floor := floors.get(block.program.terms[self.scales.index[term]])) is not None:
                squares += share(own.squared_norm()[0] ** 0.5, block.norm) ** 2 * floor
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
    def _gauge_floors(self) -> list[dict[Term, Array]]:
        return list(map(self._floors_of, self.scales.blocks))

    def _floors_of(self, block: Scales) -> dict[Term, Array]:
        reading = [(t, t.operator) for t in block.program.terms if t.operator]
        if not any(_is_affordable(operator) for _, operator in reading):
            return {t: block.gauge_squares(t) for t, _ in reading if t.written.is_constraint}
        shape = block.program.gauge.shape
        own = formed(block.gauge_profile.as_matrix()) if block.gauge_profile else np.ones(shape)
        maps = [(t, Squares.of(operator)) for t, operator in reading]
        least = self._least(maps, block.gauge_unit**2 * own.ravel())
        return {t: squares.apply(least) for t, squares in maps if t.written.is_constraint}
