"""The form in which a problem is judged, and the two sides of its optimum.

    minimise  x'Px / 2 + c'x + constant + sum_k f_k(A_k x + b_k)

A point in the domains of the f_k bounds the optimum from above. By weak duality, any w and any y_k
in the domains of the conjugates, with P w + c + sum_k A_k'y_k = 0, bound it from below by

    constant - w'Pw / 2 + sum_k (y_k'b_k - f_k*(y_k)).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from gaugeopt.checker.maps import Map, spans_of
from gaugeopt.checker.points import rivals
from gaugeopt.checker.repair import Curved, Repair, Rows, System, repaired
from gaugeopt.checker.rounding import MARGIN, is_modest, is_semidefinite
from gaugeopt.checker.steps import Expired, Factors
from reductions.arrays import Array
from reductions.losses.domains import Domain, Function, unpacked
from reductions.rounding import EPSILON, EXACT

_BLUR = 1e-5
"""The share of its constants by which rounding may move a constraint, if nothing prices that."""
_PATIENCE = 1.0
"""The most seconds for one step, where no clock is given."""


class Term(NamedTuple):
    """``sizes`` are those of the numbers that formed each entry of ``offset``."""

    function: Function
    matrix: Map
    offset: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class Side:
    """A number on one side of the optimum, and the ``witness`` that gives it.

    Unless it ``is_proved``, it is an estimate, which the misses could move by ``doubt`` to first
    order. ``miss`` is the worst of those in a row with a constant, and ``size`` the largest entry.
    """

    number: float
    is_proved: bool
    witness: Any = None
    doubt: float = 0.0
    miss: float = 0.0
    size: float = 0.0
    terms: float = 0.0
    """The size of what ``number`` adds up."""
    wander: Callable[[], float] = float
    """Returns what it is worth to make the equations exact, with no regard for PSD cones."""


@dataclass(frozen=True, eq=False)
class Program:
    """``may_factor`` says that a solver has afforded to factor a matrix like this one."""

    terms: Sequence[Term]
    cost: Array
    constant: float = 0.0
    curvature: Map | None = None
    may_factor: bool = False

    @cached_property
    def spans(self) -> list[slice]:
        return spans_of([len(term.offset) for term in self.terms])

    @cached_property
    def offset(self) -> Array:
        return np.concatenate([np.zeros(0), *(term.offset for term in self.terms)])

    @cached_property
    def sizes(self) -> Array:
        return np.concatenate([np.zeros(0), *(term.sizes for term in self.terms)])

    @cached_property
    def matrix(self) -> Map:
        parts = [(s.start, 0, term.matrix) for s, term in zip(self.spans, self.terms, strict=True)]
        return Map.placed(parts, (len(self.offset), len(self.cost)))

    def feasible_point(
        self,
        x: Array,
        rows: Array,
        expired: Expired,
        domains: Sequence[tuple[slice, Domain]] = (),
        curved: Sequence[Curved] = (),
    ) -> Repair:
        """Repair x and a copy of the rows, which follows it in the vector."""
        count, width = self.matrix.shape
        if not width and all(term.function.primal.is_box for term in self.terms):
            return self._clipped()
        copies = Map.diagonal(-np.ones(count))
        matrix = Map.placed([(0, 0, self.matrix), (0, width, copies)], (count, width + count))
        spans = spans_of([len(term.offset) for term in self.terms], width)
        own = [(span, term.function.primal) for span, term in zip(spans, self.terms, strict=True)]
        system = System(
            matrix, self.offset, self.sizes, [*domains, *own], curved, Factors(self.may_factor)
        )
        return repaired(system, np.append(x, rows), expired)

    def _clipped(self) -> Repair:
        """Where nothing can move, the nearest copy of the rows is all that a repair could find."""
        boxes = ((term.offset, term.function.primal) for term in self.terms)
        z = np.concatenate([np.zeros(0), *(np.clip(r, box.lower, box.upper) for r, box in boxes)])
        return Repair(z, Rows(self.offset - z, self.sizes + np.abs(z), 0 * z[:0], self.matrix))

    def lower_side(self, x: Array, y: Array, expired: Expired) -> Side:
        """Repair multipliers, and return their bound. The point only prices the rounding."""
        (count, width), P = self.matrix.shape, self.curvature
        parts = [(0, 0, self.matrix.T), *([(0, count, P)] if P else [])]
        matrix = Map.placed(parts, (width, count + width * bool(P)))
        domains = [(s, term.function.dual) for s, term in zip(self.spans, self.terms, strict=True)]
        system = System(matrix, self.cost, np.abs(self.cost), domains, (), Factors(self.may_factor))
        start = np.append(y, x) if P else y
        system = replace(
            system, is_strict=not is_modest(matrix.absolute @ np.abs(start), self.cost)
        )
        z, rows = best = repaired(system, start, expired)
        y, w = z[:count], z[count:]
        parts_of_bound = [float(y @ self.offset), -float(w @ (P @ w)) / 2 if P else 0.0]
        doubts, is_exact = cache(lambda: MARGIN * rivals(matrix, rows.sizes[:width])), best.is_exact
        # A point that has run away would gain much by a rounding out of a dual cone.
        has_run_away = cache(lambda: not is_modest(self.matrix.absolute @ np.abs(x), self.offset))
        for span, (function, *_) in zip(self.spans, self.terms, strict=True):
            own = y[span]
            if function.blur:
                own = own + function.blur(doubts()[span])
            if is_exact and function.dual.order and has_run_away():
                is_exact = _is_definite(function.dual, own, doubts()[span])
            parts_of_bound.append(-function.conjugate(own))
        terms = float(np.abs(y) @ self.sizes) + sum(map(abs, parts_of_bound[1:]))
        doubt = float(np.abs(x) @ np.abs(rows.misses[:width]))
        rounding = EPSILON * (terms + float(np.abs(x) @ rows.sizes[:width]))
        number = self.constant + sum(parts_of_bound) - doubt - rounding
        if not math.isfinite(number):
            return Side(-math.inf, False, y, math.inf, math.inf)

        def wander() -> float:
            flat = [(span, own) for span, own in domains if not own.order]
            found = repaired(
                replace(system, domains=flat, is_strict=False, factors=Factors(self.may_factor)),
                z,
                lambda ahead=0.0: ahead > _PATIENCE,
            )
            worths = self.sizes + np.abs(self.matrix @ x)
            return float(np.abs(found.z - z)[:count] @ worths) if found.is_exact else math.inf

        miss = worst_with_constant(rows, self.cost)
        return Side(
            number, is_exact, y, doubt, miss, float(np.abs(y).max(initial=0.0)), terms, wander
        )


def _is_definite(domain: Domain, y: Array, doubts: Array) -> bool:
    """Test that packed matrices stay PSD when their diagonals fall by their ``doubts``."""
    matrices, index = unpacked(domain.sign * y, domain.order), np.arange(domain.order)
    matrices[:, index, index] -= unpacked(doubts, domain.order)[:, index, index]
    return all(is_semidefinite(own, 0.0) for own in matrices)


def is_sharp(rows: Rows, constants: Sequence[Array]) -> bool:
    """Test whether a point is small enough for its rounding to leave each term's constants intact.

    A runaway point meets any constraint to rounding, and with no objective nothing prices that.
    """
    pairs = zip(spans_of(list(map(len, constants))), constants, strict=True)
    return all(
        EXACT * rows.sizes[span][own != 0].max() <= _BLUR * np.abs(own).max()
        for span, own in pairs
        if own.any()
    )


def worst_with_constant(rows: Rows, constants: Array) -> float:
    """Return the worst relative miss among the rows that have a size of their own."""
    return float(rows.shares[: len(constants)].max(initial=0.0, where=constants != 0))
