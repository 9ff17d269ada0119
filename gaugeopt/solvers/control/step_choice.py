"""Choosing between quasi-Newton and Newton steps, by rough counts of their work."""

import math
from functools import cached_property

import numpy as np

from gaugeopt.gauges.extras import Curved
from gaugeopt.gauges.groups import GroupAtoms
from gaugeopt.gauges.protocols import Atoms, CurvedChart
from gaugeopt.operators.blocks import each
from gaugeopt.operators.explicit import explicit_size
from gaugeopt.operators.work import product_work
from gaugeopt.program.blocks import Block
from gaugeopt.program.program import Point, Program
from gaugeopt.solvers.steps.sparse_newton import Structure
from reductions.arrays import DENSE_SPEEDUP, Array
from reductions.oracles import AtomSet

_MAX_UNKNOWNS, _MAX_NONZEROS = 3_000, 2e7
"""The largest Hessian, and the largest Jacobian, that are formed: a few hundred megabytes."""

_CALL, _CALLS_PER_STEP = 1e5, 8
"""The fixed cost of one gradient, in passes over a number, and the gradients in a Newton step."""

_SPARSE_SLOWDOWN = 3.0
"""A multiply-add in a product of two sparse matrices, against a pass."""

_STEPS_AHEAD, _MOST_STEPS = 10, 50
"""Newton's method starts once quasi-Newton steps have cost as much as the first count of its own.
One search takes at most the second."""

_AT_ONCE = 15
"""It starts at once where one of its steps costs fewer quasi-Newton steps than this."""

_WORTH_A_LOOK = 200
"""After so many quasi-Newton steps, a program is examined for a sparse Hessian."""

_EIGEN_ENTRY = 100
"""An eigendecomposition costs this much for each entry, beside the cube of its order."""

_CHECK = 30
"""Judging a point and adding atoms cost about this many gradients."""

_LITTLE = 5e6
"""A Newton step of this cost takes a few milliseconds."""


class StepChoice:
    """Chooses for one solve, as one chooses between renting and buying.

    Most solves end before their cheap steps have cost much. One that goes on is badly
    conditioned, which Newton's method does not mind. ``work`` is all that the solve has done.
    """

    def __init__(self, program: Program) -> None:
        self._program, self.is_newton = program, False
        self._spent, self._first, self._second = 0.0, 0.0, math.inf
        self.sparse: Structure | None = None
        self.work = 0.0

    @property
    def costs_little(self) -> bool:
        """Whether a few Newton steps at the last point would hardly be noticed."""
        return self._second <= _LITTLE

    @property
    def most_steps(self) -> int:
        """The longest search by Newton's method. A costly one adds at most half to the work."""
        affordable = max(_STEPS_AHEAD, int(self.work / 2 / self._second))
        return _MOST_STEPS if self.costs_little else min(affordable, _MOST_STEPS)

    def insist(self) -> None:
        """Use Newton's method from now on, for as long as it costs little."""
        self._spent = max(self._spent, _STEPS_AHEAD * _LITTLE)

    def newton_chart(self, point: Point) -> CurvedChart | None:
        """Return the chart for the next local search, if that should use Newton's method."""
        if self._gauge is None:
            return None
        self._first, self._second = self._costs(point)
        self.sparse = None
        if self._second > _LITTLE and self._spent > _WORTH_A_LOOK * self._first and self._structure:
            work = self._structure.work(point.rank, self._first)
            if point.rank and work < self._second:
                self._second, self.sparse = work, self._structure
        is_earned = self._spent >= _STEPS_AHEAD * self._second
        self.is_newton = is_earned or self._second < _AT_ONCE * self._first
        return self._gauge.curved_chart(point.atoms) if self.is_newton else None

    def record(self, steps: int, point: Point) -> None:
        """Note the length of that search, from this point."""
        self._spent += steps * self._first * (_CALLS_PER_STEP if self.is_newton else 1)
        gradient = _gradient_work(self._program, point)
        self.work += _CHECK * gradient + steps * (self._second if self.is_newton else gradient)

    @cached_property
    def _structure(self) -> Structure | None:
        return Structure.of(self._program)

    @cached_property
    def _gauge(self) -> Curved | None:
        """The gauge, if it and every loss have second derivatives."""
        program = self._program
        if program.remote or not all(term.written.loss.has_hessian for term in program.terms):
            return None
        return program.gauge if isinstance(program.gauge, Curved) else None

    @cached_property
    def _sizes(self) -> Array:
        """Each term's coefficients on each block, and last on the free variables."""
        rows = [
            [view.terms[k].operator for view in self._program.views]
            for k in range(len(self._program.terms))
        ]
        maps = ([*row, term.free] for row, term in zip(rows, self._program.terms, strict=True))
        return np.array([[explicit_size(A) if A else 0.0 for A in row] for row in maps])

    def _costs(self, point: Point) -> tuple[float, float]:
        """Return the work in one step of each method. Newton's is infinite if it cannot run."""
        program = self._program
        owns, widths, shares, charts = np.array(
            list(map(_block_costs, program.blocks, each(point.atoms)))
        ).T
        unknowns = float(owns.sum() + program.free_length)
        first = _CALL * len(owns) + 20 * unknowns
        second = charts.sum() + unknowns**3 / 3 / DENSE_SPEEDUP + 10 * unknowns**2
        for term, sizes in zip(program.terms, self._sizes, strict=True):
            rows, used = len(term.offset), shares * sizes[:-1]
            entries, spread = used.sum() + sizes[-1], used @ widths
            per_row = min((spread + sizes[-1]) / rows, unknowns)
            products = min(unknowns**2 / DENSE_SPEEDUP, _SPARSE_SLOWDOWN * per_row**2)
            first += rows * (4 + widths.sum() / 2) + 2 * entries / DENSE_SPEEDUP
            second += rows * (products + 5 * per_row) + _SPARSE_SLOWDOWN * spread
            if max(entries, per_row * rows) > _MAX_NONZEROS:
                second = math.inf
        return first, second + _CALLS_PER_STEP * first if unknowns <= _MAX_UNKNOWNS else math.inf


def _gradient_work(program: Program, point: Point) -> float:
    work = 20.0 * program.free_length
    for block, atoms in zip(program.views, each(point.atoms), strict=True):
        rank = 1 if isinstance(atoms, GroupAtoms | AtomSet) else len(atoms.s)
        work += _CALL + 20 * rank * sum(block.gauge.shape)
        work += sum(product_work(term.operator, rank) for term in block.terms if term.operator)
    for term in program.terms:
        work += sum(product_work(part, 1) for _, part in term.free.parts) if term.free else 0.0
        if side := term.written.loss.side:
            work += _CALL + len(term.offset) * (_EIGEN_ENTRY + side)
    return work


def _block_costs(block: Block, atoms: Atoms) -> tuple[float, float, float, float]:
    """Return a chart's unknowns, those that one entry has, its share of the rows, and its work."""
    m, n = block.gauge.shape
    if isinstance(atoms, GroupAtoms):
        count = int(np.count_nonzero(atoms.directions))
        return count, 1, min(count / max(m, 1), 1.0), 0.0
    rank = len(atoms.s)
    if isinstance(atoms, AtomSet):
        return rank, 1, 1.0, float(m * n * rank * rank) / DENSE_SPEEDUP
    count, work = (m if block.symmetric else m + n) * rank, 40.0 * m * n * rank + (m + n) ** 3 / 8
    if block.fixed_size is not None:
        work += (m * n + 2 * count) * count**2 / DENSE_SPEEDUP / 2
    return count, 2 * rank, 1.0, work
