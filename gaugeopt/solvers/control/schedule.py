"""Asking each policy in turn, after a check, for the next smooth problem and the work on it."""

import math
from dataclasses import replace

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.atomic import AtomicGauge
from gaugeopt.gauges.factored import RankOneAtoms
from gaugeopt.gauges.protocols import Atoms, Polar
from gaugeopt.program.program import Point, Program
from gaugeopt.program.scales import Scales
from gaugeopt.solvers.control.continuation import Continuation
from gaugeopt.solvers.control.effort import Effort
from gaugeopt.solvers.control.growth import CROWD, NEAR, Growth
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.control.standing import Standing
from gaugeopt.solvers.control.timing import Timing
from gaugeopt.solvers.starts import Multipliers
from gaugeopt.solvers.steps.atoms import without_echoes

_LOOSE = 1e-5
"""Atoms that stand apart are taken for all there are, down to this tolerance. A wrong guess wastes
a search to that accuracy."""


class Schedule:
    """The policies of one solve.

    Attributes
    ----------
    problem : SmoothProblem
        The problem to work on now.
    is_growing : bool
        Whether every candidate was worth adding at the last check.
    """

    def __init__(
        self, scales: Scales, tol: float, max_rank: float, start: Multipliers | None
    ) -> None:
        self._program, self.lagrangian = scales.program, Lagrangian(scales, tol, start)
        self.continuation, self.growth = Continuation(), Growth(max_rank)
        self.effort, self._timing = Effort(), Timing()
        self.problem = self.lagrangian.smooth_problem(0.0)
        self._last_error, self._is_first, self.is_growing = math.inf, True, False
        self._is_plain = self._program.is_smooth and isinstance(self._program.gauge, RankOneAtoms)

    def advance(self, check: Check, steps_taken: int, is_newton: bool, most: float) -> Atoms:
        """Move on from a checked point, and return so many of the atoms that are worth adding."""
        assert check.polar
        program, polar, at = self._program, check.polar, self._standing(check)
        continuation, multipliers = self.continuation, self.lagrangian.multipliers
        signal = self.growth.above_the_noise(polar.candidates.s, at) | (not self._is_plain)
        is_apart = self._is_first and self._begin(polar, at, not signal.all())
        price = at.price + continuation.extra - at.extra
        keep = worthy = signal & self.growth.chosen(polar.candidates.s, at, price, self._is_plain)
        if self._is_plain and (is_apart or self._is_unsettled(at) or continuation.is_on):
            keep = without_echoes(check.evaluation, polar.candidates, worthy)
        at = replace(at, is_full=polar.is_filled_by(keep) or bool(keep.sum() > most))
        keep = keep & (np.cumsum(keep) <= most)
        if worthy.any() and not (keep.any() or continuation.is_on):
            at = replace(at, error=min(at.error, check.local_error))
        if not self._is_first:
            if not program.is_smooth and self._timing.is_due(at, self.lagrangian.tol):
                self.lagrangian.update(check, at.inner, is_newton)
            continuation.advance(at, self.lagrangian.tol)
        left_out = polar.candidates.s[~keep] > at.price + continuation.extra - at.extra
        lacks_atoms = continuation.extra < at.extra and left_out.any()
        self._set_effort(at, int(keep.sum()), steps_taken, bool(lacks_atoms))
        if is_apart and not continuation.is_on:
            self.effort.for_last_problem(at.error, self.lagrangian.tol, False)
        if self.lagrangian.multipliers is not multipliers:
            self.problem = self.lagrangian.smooth_problem(continuation.extra)
        elif continuation.extra != at.extra:
            self.problem = self.problem.with_extra(continuation.extra)
        self._is_first, self.is_growing = False, at.is_full
        return program.gauge.reweighted(polar.candidates, 1.0 * keep)

    def _begin(self, polar: Polar, at: Standing, has_gap: bool) -> bool:
        """Start any continuation, and return whether the first atoms stand far above the rest."""
        if not self._wants_continuation or polar.is_complete:
            return False
        is_apart = has_gap and not at.rank and self.lagrangian.tol >= _LOOSE
        self.continuation.begin(at, is_apart)
        return is_apart

    def _is_unsettled(self, at: Standing) -> bool:
        """Test for a few atoms of a smooth problem that have only had a rough local search."""
        is_few = 0 < at.rank < min(CROWD, self.growth.max_rank)
        return self._is_plain and is_few and self.effort.is_rough and not self._is_first

    def search_size(self, point: Point) -> tuple[int, int]:
        """Return how many atoms to look for, and with how many Krylov steps."""
        is_warm = (
            self._is_first
            and point.rank > 0
            and all(b.fixed_size is None for b in self._program.blocks)
        )
        if self.growth.is_quiet or is_warm:
            return 1, 1
        # A random start holds less of the best atoms the longer they are. The first is random, and
        # so is one whose predecessors were all taken.
        side = max(min(block.gauge.shape) for block in self._program.blocks)
        is_random = self._is_first or (self.is_growing and point.rank < CROWD)
        digits = round(math.log10(side or 1)) * is_random
        return self.growth.count, max(self.growth.depth, digits)

    def is_capped(self, check: Check) -> bool:
        return check.evaluation.point.rank >= self.growth.max_rank

    def error(self, check: Check) -> float:
        """Return the error that further iterations can reduce."""
        if not self.is_capped(check):
            return check.error
        return min(check.error, max(check.local_error, self.lagrangian.errors(check).max()))

    @property
    def _wants_continuation(self) -> bool:
        def is_priced(block: Program) -> bool:
            is_linear = block.symmetric and block.cost.matrix is not None
            if isinstance(
                block.gauge, AtomicGauge
            ):  # Its atoms cannot turn, so no stage would end.
                return False
            return block.fixed_size is None and not (is_linear and not block.penalty.slope)

        return all(map(is_priced, self._program.views))

    def _standing(self, check: Check) -> Standing:
        assert check.polar
        evaluation, inner = check.evaluation, check.inner_error
        return Standing(
            price=evaluation.price,
            extra=evaluation.problem.penalty.extra,
            best=check.polar.candidates.s.max(initial=0.0),
            worst=check.polar.candidates.s.min(initial=math.inf),
            inside=check.polar.inside,
            rank=evaluation.point.rank,
            size=evaluation.point.size,
            magnitude=check.magnitude,
            error=self.error(check),
            inner=min(check.local_error, inner) if self.is_capped(check) else inner,
            outer=self.lagrangian.errors(check).max(),
            needs_margin=check.needs_margin,
        )

    def _set_effort(self, at: Standing, added: int, steps_taken: int, lacks_atoms: bool) -> None:
        is_smooth, is_passing = self._program.is_smooth, self.continuation.is_on or at.is_full
        is_slow = at.error > 0.5 * self._last_error and not is_passing
        self._last_error = at.error
        self.growth.resize(at, added)
        if is_slow:
            self.effort.extend(steps_taken)
        if is_slow and (is_smooth or at.inner > at.outer):
            self.growth.deepen()
        if is_smooth and not self.continuation.is_on:
            self.growth.watch(at, is_slow)
            if self._is_plain:
                self.growth.follow_crowd(at, added)
        # A distant warm start has had only one Krylov step, so atoms may be missing.
        if (
            is_passing
            or (is_smooth and lacks_atoms)
            or (self._is_first and at.error > NEAR and at.rank)
        ):
            self.effort.for_passing_problem()
        elif is_smooth:
            self.effort.for_last_problem(at.error, self.lagrangian.tol, added > 0)
        else:
            self.effort.between_multipliers(is_slow and at.inner > at.outer)
