"""Cone programs, as CVXPY compiles them, and what a solver's vectors prove of one."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.maps import Map, spans_of
from gaugeopt.checker.program import Program, Side, Term, is_sharp, worst_with_constant
from gaugeopt.checker.rounding import is_modest
from gaugeopt.checker.steps import Expired
from gaugeopt.checker.verdicts import faint_worth, is_clear
from reductions.arrays import Array
from reductions.losses import domains
from reductions.losses.conic import Kept
from reductions.losses.domains import Domain, Function
from reductions.losses.smooth_spectra import EigenSum, function_of
from reductions.rounding import EPSILON, EXACT

_NEARLY, _NOISE = 0.1, 1e-6


@dataclass(frozen=True, eq=False)
class Cones:
    """Equalities, inequalities, then rotated, PSD, exponential and power cones, in SCS's order.

    A rotated cone holds (u, v, w) with u v >= |w|^2. As u + v and u - v, a small v would be lost in
    the rounding of u. ``power`` has the exponent of each cone. Last come the rows of any functions
    that are ``kept``, which add to the objective unless they are limited.
    """

    zero: int
    nonneg: int
    rotated: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exp: int = 0
    power: tuple[float, ...] = ()
    kept: tuple[Kept, ...] = ()

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg

    @property
    def orders(self) -> tuple[int, ...]:
        """Those of all the matrices."""
        return *self.psd, *(own.loss.order for own in self.kept for _ in range(own.loss.count))

    @property
    def has_tangents(self) -> bool:
        """Whether a bound needs the kept functions' tangents, for lack of a conjugate."""
        return not all(isinstance(own.loss, EigenSum) for own in self.kept)

    def matrix_lengths(self) -> list[int]:
        return [order * (order + 1) // 2 for order in self.psd]

    def diagonal_pairs(self, k: int) -> tuple[Array, Array]:
        """Return, for each row of a PSD cone, the two on the diagonal beside it."""
        diagonal, (rows, cols, _) = (
            domains.slots(self.psd[k]).diagonal(),
            domains.triangle(self.psd[k]),
        )
        return diagonal[rows], diagonal[cols]

    @cached_property
    def lengths(self) -> Array:
        """The number of rows in each cone that is not linear."""
        triples = [3] * (self.exp + len(self.power))
        kept = (own.length for own in self.kept)
        return np.array([*self.rotated, *self.matrix_lengths(), *triples, *kept], dtype=int)

    @cached_property
    def starts(self) -> Array:
        """The first row of each cone that is not linear, and then the number of rows."""
        return self.linear + np.append(0, np.cumsum(self.lengths))

    @property
    def heads(self) -> Array:
        """The first row of each rotated cone."""
        return self.starts[: len(self.rotated)]

    @property
    def triples(self) -> Array:
        """The rows (x, y, z) of each exponential cone."""
        return self.starts[len(self.rotated) + len(self.psd) :][: self.exp, None] + np.arange(3)

    @cached_property
    def matrices(self) -> list[tuple[slice, int]]:
        """The rows and the order of each PSD cone."""
        starts = self.starts[len(self.rotated) :].tolist()
        return list(zip(map(slice, starts, starts[1:]), self.psd, strict=False))

    @property
    def kept_spans(self) -> list[tuple[slice, Kept]]:
        starts = self.starts[len(self.starts) - 1 - len(self.kept) :].tolist()
        return list(zip(map(slice, starts, starts[1:]), self.kept, strict=False))

    @cached_property
    def partners(self) -> tuple[Array, Array]:
        """Two rows for each. Factors keep the cones if each is the geometric mean of those two."""
        first, second = np.arange(self.starts[-1]), np.arange(self.starts[-1])
        first[self.linear :] = second[self.linear :] = np.repeat(self.starts[:-1], self.lengths)
        second[self.linear : self.starts[len(self.rotated)]] += 1
        first[self.heads + 1], second[self.heads] = self.heads + 1, self.heads
        for k, (span, _) in enumerate(self.matrices):
            first[span], second[span] = (span.start + own for own in self.diagonal_pairs(k))
        levels = [span.stop - 1 for span, own in self.kept_spans if own.is_limited]
        first[levels] = second[levels] = levels
        return first, second

    def functions(self) -> list[tuple[int, Function]]:
        """Return the indicators of the negated cones, each with its number of rows."""

        def both(length: int, make: Any) -> tuple[int, Function]:
            return length, Function(make(False).negated(), make(True))

        def means(lengths: Any, shares: Any) -> tuple[int, Function]:
            own = np.array(lengths, int), np.broadcast_to(shares, len(lengths))
            return both(sum(lengths), lambda is_dual: domains.means(*own, is_dual))

        found = [(self.zero, Function(Domain(0.0, 0.0))), both(self.nonneg, lambda _: Domain(0.0))]
        found += [means(self.rotated, 0.5)] if self.rotated else []
        for order, run in itertools.groupby(self.psd):
            cone = Domain(order=order)
            found.append(
                (len(list(run)) * order * (order + 1) // 2, Function(cone.negated(), cone))
            )
        if self.exp:
            found.append(both(3 * self.exp, lambda dual: domains.exponentials(self.exp, dual)))
        found += [means([3] * len(self.power), self.power)] if self.power else []
        found += [(own.length, function_of(own).negated()) for own in self.kept]
        return [(length, function) for length, function in found if length]


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimise x'Px / 2 + c'x + offset, subject to Ax + s = b with s in the cones.

    ``A`` is in CSR format, and ``P`` is symmetric or None.
    """

    P: Any
    c: Array
    offset: float
    A: Any
    b: Array
    cones: Cones
    may_factor: bool = True

    @cached_property
    def program(self) -> Program:
        lengths, functions = zip(*self.cones.functions(), strict=True)
        A, terms = self.A, []
        rows = np.repeat(np.arange(len(self.b)), np.diff(A.indptr))
        for span, function in zip(spans_of(lengths), functions, strict=True):
            own, shape = (
                slice(A.indptr[span.start], A.indptr[span.stop]),
                (span.stop - span.start, len(self.c)),
            )
            matrix = Map(rows[own] - span.start, A.indices[own].astype(int), A.data[own], shape)
            terms.append(Term(function, matrix, -self.b[span], np.abs(self.b[span])))
        curvature = None if self.P is None else Map.of(self.P)
        return Program(terms, self.c, self.offset, curvature, self.may_factor)

    @property
    def has_cost(self) -> bool:
        is_paid = any(not own.is_limited for own in self.cones.kept)
        return self.P is not None or is_paid or bool(self.c.any())

    def slopes(self, x: Array) -> Array:
        """Return the objective's gradient."""
        return self.c if self.P is None else self.c + self.P @ x

    def without_objective(self) -> ConeProgram:
        return replace(self, P=None, c=np.zeros(len(self.c)), offset=0.0)

    def recession(self) -> ConeProgram:
        """Return the program whose points with a negative cost are this one's rays of descent."""
        if self.P is None:
            return replace(self, offset=0.0, b=np.zeros(len(self.b)))
        A = sp.csr_array(sp.vstack([self.P, self.A]))
        cones = replace(self.cones, zero=self.cones.zero + len(self.c))
        return ConeProgram(None, self.c, 0.0, A, np.zeros(A.shape[0]), cones, self.may_factor)


def lower_side(problem: ConeProgram, x: Array, y: Array, expired: Expired) -> Side:
    if not problem.has_cost:
        return Side(problem.offset, True, 0 * y)
    return problem.program.lower_side(x, y, expired)


def upper_side(problem: ConeProgram, x: Array, s: Array, y: Array, expired: Expired) -> Side:
    """Repair a point with its slacks, and return its value. Multipliers price what is left."""
    program = problem.program
    z, rows = best = program.feasible_point(x, -s, expired)
    x, count, slacks = z[: len(x)], len(y), -z[len(x) :]
    squares = float(x @ (program.curvature @ x)) / 2 if program.curvature else 0.0
    values = [function_of(own).value(slacks[span]) for span, own in problem.cones.kept_spans]
    terms = float(np.abs(problem.c) @ np.abs(x)) + squares + sum(map(abs, values))
    doubt = float(np.abs(y) @ np.abs(rows.misses[:count]))
    rounding = EPSILON * (terms + float(np.abs(y) @ rows.sizes[:count]))
    number = problem.offset + float(problem.c @ x) + squares + sum(values) + doubt + rounding
    miss, size = worst_with_constant(rows, problem.b), float(np.abs(x).max(initial=0.0))
    is_proved = best.is_exact and (terms > 0 or is_sharp(rows, [t.offset for t in program.terms]))
    return Side(
        number if math.isfinite(number) else math.inf, is_proved, x, doubt, miss, size, terms
    )


def is_nearly_feasible(problem: ConeProgram, high: Side, tol: float) -> bool:
    """Test that a point's misses are small, and not only beside terms that have run away."""
    sizes = problem.program.matrix.absolute @ np.abs(high.witness)
    return high.miss <= tol and is_modest(sizes, problem.b)


def evaluated_side(problem: ConeProgram, near: Side, y: Array, value: float) -> Side:
    """Return the upper side that a ``value`` gives, where the written problem allows any point.

    Its auxiliary variables then need no repair. The rows ``near`` that point price the rounding.
    """
    sizes = problem.program.matrix.absolute @ np.abs(near.witness) + np.abs(problem.b)
    rounding = EXACT * (near.terms + float(np.abs(y) @ sizes))
    return replace(near, number=value + rounding, is_proved=True, doubt=0.0, miss=0.0)


def farkas_certificate(problem: ConeProgram, y: Array, expired: Expired) -> Array | None:
    """Return exact multipliers that weigh the constraints into a false one, or None."""
    if problem.cones.kept or not (
        problem.b @ y < 0 and _nearly_cancels(problem.program.matrix.T, y)
    ):
        return None
    side = problem.without_objective().program.lower_side(0 * problem.c, y, expired)
    is_curved = any(side.witness[span].any() for span, _ in problem.cones.matrices)
    gain = side.number - faint_worth(side.witness, problem.b)
    return side.witness if side.is_proved and is_clear(gain, side.terms, is_curved) else None


def is_ray(problem: ConeProgram, x: Array, s: Array, expired: Expired) -> bool:
    """Test whether an exact direction near x keeps the constraints and lowers the cost."""
    if problem.cones.kept or not problem.c @ x < 0:
        return False
    rays = problem.recession()
    s = np.append(np.zeros(len(rays.b) - len(s)), s)
    if not _nearly_cancels(rays.program.matrix, x, s):
        return False
    side = upper_side(rays, x, s, 0 * s, expired)
    if not side.is_proved:
        return False
    slack = problem.A @ side.witness
    is_curved = any(slack[span].any() for span, _ in problem.cones.matrices)
    return is_clear(-side.number, side.terms, is_curved)


def _nearly_cancels(matrix: Map, z: Array, slack: Array | float = 0.0) -> bool:
    """Spare a repair to a vector that is plainly no ray."""
    sizes = np.abs(z) + _NOISE * np.abs(z).max(initial=0.0)
    return bool(np.abs(matrix @ z + slack).sum() <= _NEARLY * (matrix.absolute @ sizes).sum())
