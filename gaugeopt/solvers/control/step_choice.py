"""Choosing between quasi-Newton and Newton steps, by rough counts of their work."""

import math
from functools import cached_property

import numpy as np

from gaugeopt.gauges.extras import Curved
from gaugeopt.gauges.groups import GroupAtoms
from gaugeopt.gauges.protocols import CurvedChart
from gaugeopt.losses.norms import NuclearLoss
from gaugeopt.operators.explicit import explicit_size
from gaugeopt.program.program import Point, Program
from reductions.lowrank import LowRank

_MAX_UNKNOWNS, MAX_NONZEROS = 3_000, 2e7
"""The largest Hessian, and the largest Jacobian, that are formed: a few hundred megabytes."""

CALL, _CALLS_PER_STEP = 1e5, 8
"""The fixed cost of one gradient, in passes over a number, and the gradients in a Newton step."""

DENSE_SPEEDUP, SPARSE_SLOWDOWN = 15.0, 3.0
"""A multiply-add in a dense product, and in a product of two sparse matrices, against a pass."""

_STEPS_AHEAD = 10
"""Newton's method starts once quasi-Newton steps have cost as much as this many of its own."""

_AT_ONCE = 15
"""It starts at once where one of its steps costs fewer quasi-Newton steps than this."""

_LITTLE = 5e6
"""A Newton step of this cost takes a few milliseconds."""


class StepChoice:
    """Chooses for one solve, as one chooses between renting and buying.

    Most solves end before their cheap steps have cost much. One that goes on is badly
    conditioned, which Newton's method does not mind.
    """

    def __init__(self, program: Program) -> None:
        self._program, self.is_newton = program, False
        self._spent, self._first, self._second = 0.0, 0.0, math.inf

    @property
    def costs_little(self) -> bool:
        """Whether a few Newton steps at the last point would hardly be noticed."""
        return self._second <= _LITTLE

    def insist(self) -> None:
        """Use Newton's method from now on, for as long as it costs little."""
        self._spent = max(self._spent, _STEPS_AHEAD * _LITTLE)

    def newton_chart(self, point: Point) -> CurvedChart | None:
        """Return the chart for the next local search, if that should use Newton's method."""
        if self._gauge is None:
            return None
        self._first, self._second = self._costs(point)
        is_earned = self._spent >= _STEPS_AHEAD * self._second
        self.is_newton = is_earned or self._second < _AT_ONCE * self._first
        return self._gauge.curved_chart(point.atoms) if self.is_newton else None

    def record(self, steps: int) -> None:
        """Note the length of that search."""
        self._spent += steps * self._first * (_CALLS_PER_STEP if self.is_newton else 1)

    @cached_property
    def _gauge(self) -> Curved | None:
        """The gauge, if it and every loss have second derivatives."""
        program = self._program
        if program.remote or any(isinstance(term.loss, NuclearLoss) for term in program.terms):
            return None
        return program.gauge if isinstance(program.gauge, Curved) else None

    @cached_property
    def _sizes(self) -> list[tuple[int, float, float]]:
        """Each term's rows, and its coefficients on the gauge's variable and on the free ones."""
        return [
            (
                len(term.offset),
                explicit_size(term.operator) if term.operator else 0.0,
                explicit_size(term.free) if term.free else 0.0,
            )
            for term in self._program.terms
        ]

    def _costs(self, point: Point) -> tuple[float, float]:
        """Return the work in one step of each method. Newton's is infinite if it cannot run."""
        program, (m, n) = self._program, self._program.gauge.shape
        if isinstance(point.atoms, LowRank):
            own, width, used = (m if program.symmetric else m + n) * point.rank, 2 * point.rank, 1.0
            second = 20.0 * m * n * width + (m + n) ** 3 / 8
        else:
            assert isinstance(point.atoms, GroupAtoms)
            own, width, second = int(np.count_nonzero(point.atoms.directions)), 1, 0.0
            used = min(own / max(m, 1), 1.0)
        unknowns = float(own + program.free_length)
        first = CALL + 20 * unknowns
        second += unknowns**3 / 3 / DENSE_SPEEDUP + 10 * unknowns**2
        if program.fixed_size is not None:
            second += (m * n + 2 * own) * own**2 / DENSE_SPEEDUP / 2
        for rows, on_gauge, on_free in self._sizes:
            entries = used * on_gauge + on_free
            per_row = min((used * on_gauge * width + on_free) / rows, unknowns)
            products = min(unknowns**2 / DENSE_SPEEDUP, SPARSE_SLOWDOWN * per_row**2)
            first += rows * (4 + width / 2) + 2 * entries / DENSE_SPEEDUP
            second += rows * (products + 5 * per_row) + SPARSE_SLOWDOWN * used * on_gauge * width
            if max(entries, per_row * rows) > MAX_NONZEROS:
                second = math.inf
        return first, second + _CALLS_PER_STEP * first if unknowns <= _MAX_UNKNOWNS else math.inf
