"""Generalised conditional gradient with local search, inside an augmented Lagrangian.

After Zhang, Yu and Schuurmans, "Accelerated Training for Matrix-norm Regularization: A Boosting
Approach", and Yu, Zhang and Schuurmans, "Generalized Conditional Gradient for Sparse Estimation".
"""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from gaugeopt.certificates import rays
from gaugeopt.certificates.certifier import Certifier, Check
from gaugeopt.gauges.protocols import Atoms, Search
from gaugeopt.options import Options
from gaugeopt.program.program import Point, Program
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers import lbfgs, steps
from gaugeopt.solvers.monitor import Ending, Iterate, Monitor
from gaugeopt.solvers.schedule import Schedule
from gaugeopt.solvers.settling import Settler
from gaugeopt.solvers.spectral import spectral_step
from gaugeopt.solvers.starts import WarmStart
from gaugeopt.solvers.step_choice import StepChoice
from reductions import memory
from reductions.lowrank import LowRank

_SUSPICIOUS = 1e4
"""An iterate this many times larger than the data suggest prompts the search for a ray."""
_PROOF_ATTEMPTS = 3

_FEW_STEPS = 5
"""Newton's method gives up within this many steps when only rounding is left."""
_BYTES_PER_UNKNOWN = 80
"""Working memory for each entry of factors that have grown threefold, as they may in one step."""
_TIGHT, _POLISHING_STEPS = 1e-4, 8
"""What no bound covers is brought to this share of the tolerance, if so many cheap steps do it."""


class Doubts(Protocol):
    """Settles whether the program has a solution. None means that nothing was proved."""

    def if_resisting(self) -> Ending | None:
        """Look into constraints that will not hold."""

    def if_running_away(self) -> Ending | None:
        """Look into iterates that keep growing."""


class ConditionalGradient:
    """One solve. The `Monitor` holds its result."""

    most_new_atoms = math.inf

    def __init__(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: WarmStart | None,
        doubts: Doubts,
    ) -> None:
        self._doubts, self._polished = doubts, 0
        self._program, self._options, self._monitor = program, options, monitor
        self._rng, self._scales = np.random.default_rng(options.seed), Scales(program)
        self._max_rank = options.rank or math.inf
        self._certifier = Certifier(self._scales, options.tol, self._rng, monitor.expired)
        self._schedule = Schedule(
            self._scales, options.tol, self._max_rank, start.multipliers if start else None
        )
        self._point, self._steps_taken = self._first_point(start), 0
        self._candidates: Atoms | None = None
        self._unproved, self._choice = 0, StepChoice(program)
        self._settle = Settler(self._scales, monitor.expired)

    def run(self) -> Ending:
        while True:
            evaluation = self._schedule.problem.evaluate(self._point)
            check = self._check(
                evaluation if self._monitor.expired() else steps.drop_dead_atoms(evaluation)
            )
            iterate = replace(Iterate.of(check), error=self._schedule.error(check))
            ending = self._monitor.record(iterate, self._wants_polish(check))
            if ending := self._verdict(check) or ending or self._other_ending(check):
                return self._explained(ending, check)
            self._bound_past_rounding(check)
            chosen = self._schedule.advance(check, self._steps_taken, self._choice.is_newton)
            evaluation = self._schedule.problem.updated(check.evaluation)
            point, is_exact = self._grow(check.evaluation, evaluation, chosen)
            self._point = point if is_exact else self._improve(evaluation, point)

    def bound_now(self) -> float:
        """Return a bound from the current point, at the cost of a few passes."""
        point = Point(self._program.gauge.normalised(self._point.atoms), self._point.free)
        return self._check(self._schedule.problem.evaluate(point), eager=True).bound

    def _verdict(self, check: Check) -> Ending | None:
        """Return an ending that overrules any other. A search for a certificate has one."""
        return None

    def _wants_polish(self, check: Check) -> bool:
        """Test whether a point that passes should still be improved, since that costs little.

        What a violation is worth, a dual residual and the size of a zero are estimates. They can
        mislead where the data are badly conditioned, and far less so once they are tiny.
        """
        unproved = max(check.primal.residual, 0.0 if check.is_bounded_away else check.gap)
        if not (check.is_done and check.polar and unproved > _TIGHT * self._options.tol):
            return False
        if self._polished >= _POLISHING_STEPS or not self._choice.costs_little:
            return False
        self._polished += 1
        self._choice.insist()
        self._schedule.aim_at(_TIGHT * self._options.tol)
        return True

    def _bound_past_rounding(self, check: Check) -> None:
        """Look for a better gradient, if Newton's method has stopped without closing the gap."""
        evaluation = check.evaluation
        is_stuck = self._choice.is_newton and self._steps_taken <= _FEW_STEPS
        is_off = check.polar and check.polar.inside > (1 + self._options.tol) * evaluation.price > 0
        if is_stuck and is_off and not self._schedule.is_continuing:
            chart = self._choice.newton_chart(evaluation.point)
            if chart and len(chart.start) + len(evaluation.point.free):
                corrected = steps.past_rounding(evaluation, chart, self._scales)
                self._certifier.offer(corrected, check, self._search())

    def _explained(self, ending: Ending, check: Check) -> Ending:
        """Look for a cause, where a solve gives up or its polish has left a violation."""
        lingers = self._polished >= _POLISHING_STEPS or ending.stalled
        if lingers and check.primal.residual > _TIGHT * self._options.tol:
            ending = self._doubts.if_resisting() or ending
        return (self._doubts.if_running_away() if ending.stalled else None) or ending

    def _first_point(self, start: WarmStart | None) -> Point:
        gauge, frame, length = self._program.gauge, self._program.frame, self._program.free_length
        atoms = gauge.adopt(frame.own_value(start.value)) if start else None
        atoms = gauge.start(self._rng) if atoms is None else atoms
        if len(atoms.s) > self._max_rank:
            ranks = np.argsort(np.argsort(-atoms.s))
            atoms = gauge.normalised(gauge.reweighted(atoms, atoms.s * (ranks < self._max_rank)))
        if start and len(start.free) == length:
            return Point(atoms, frame.own_free(start.free))
        return Point(atoms, np.zeros(length))

    def _search(self) -> Search:
        count, effort = self._schedule.search_size(self._point)
        return Search(count, effort, self._candidates, self._rng, self._monitor.expired)

    def _check(self, evaluation: Evaluation, eager: bool = False) -> Check:
        check = self._certifier.check(
            evaluation, self._search(), self._settle, eager or self._monitor.wants_bounds
        )
        self._candidates = check.polar and check.polar.candidates
        return check

    def _grow(
        self, checked: Evaluation, evaluation: Evaluation, chosen: Atoms
    ) -> tuple[Point, bool]:
        """Return the next atoms' point, and whether it needs no local search.

        ``checked`` is the point under the last smooth problem, and ``evaluation`` under the next.
        """
        if self._program.is_smooth and self._schedule.is_continuing and not len(chosen.s):
            # The next stage of continuation brings back any that are needed.
            return steps.without_faint_atoms(checked), False
        if len(chosen.s) > self.most_new_atoms:
            chosen = self._program.gauge.reweighted(
                chosen, 1.0 * (np.arange(len(chosen.s)) < self.most_new_atoms)
            )
        is_unlimited = (
            self._schedule.is_growing and min(self._max_rank, self.most_new_atoms) == math.inf
        )
        dense = spectral_step(evaluation) if is_unlimited else None
        return dense or (steps.add_atoms(evaluation, chosen, self._scales), False)

    def _improve(self, evaluation: Evaluation, point: Point) -> Point:
        schedule = self._schedule
        stop = lbfgs.Stop(
            schedule.reduction, schedule.iterations, lambda x: self._monitor.expired()
        )
        point, self._steps_taken = steps.local_search(
            evaluation, point, self._scales, stop, self._rng, choice=self._choice
        )
        return point

    def _other_ending(self, check: Check) -> Ending | None:
        evaluation, tol = check.evaluation, self._options.tol
        is_far = rays.is_remote(evaluation.point, self._scales, _SUSPICIOUS)
        if is_far and (ending := self._doubts.if_running_away()):
            return ending
        if rays.is_remote(evaluation.point, self._scales, rays.REMOTE**3):
            return Ending("user_limit", "The iterates grow without limit.", True)
        matters = max(check.primal.residual, check.primal.rebate / check.magnitude) > tol
        if (
            matters
            and self._schedule.lagrangian.is_resisting
            and (ending := self._doubts.if_resisting())
        ):
            return ending
        width = 3 * evaluation.point.rank + self._schedule.search_size(evaluation.point)[0]
        if isinstance(evaluation.point.atoms, LowRank) and not memory.fits(
            _BYTES_PER_UNKNOWN * width * sum(self._program.gauge.shape)
        ):
            return Ending("user_limit", "Factors of a higher rank would not fit in memory.")
        self._unproved += check.is_unproved
        if self._program.gauge.looseness and self._unproved >= _PROOF_ATTEMPTS:
            return Ending("optimal_inaccurate", self._program.gauge.looseness)
        if self._is_held_back(check):
            self._monitor.tighten(self.bound_now())
            return Ending(
                "optimal_inaccurate",
                "The objective has settled at the rank cap, and a higher rank would do better.",
            )
        return None

    def _is_held_back(self, check: Check) -> bool:
        """Test whether the rank cap binds, and the point is stationary under it or barely moves."""
        schedule, tol = self._schedule, self._options.tol
        binds = schedule.is_capped(check) and check.inner_error > 3 * max(check.local_error, tol)
        if not binds or check.evaluation.problem.penalty.extra > 0:
            return False
        return schedule.error(check) <= tol or self._monitor.recent_gain() <= tol * check.magnitude
