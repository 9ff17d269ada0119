"""Generalised conditional gradient with local search, inside an augmented Lagrangian.

After Zhang, Yu and Schuurmans, "Accelerated Training for Matrix-norm Regularization: A Boosting
Approach", and Yu, Zhang and Schuurmans, "Generalized Conditional Gradient for Sparse Estimation".
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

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
from gaugeopt.solvers.spectral import spectral_step
from gaugeopt.solvers.starts import WarmStart
from reductions import memory
from reductions.lowrank import LowRank

_SUSPICIOUS = 1e4
"""An iterate this many times larger than the data suggest prompts the search for a ray."""
_PROOF_ATTEMPTS = 3
_BYTES_PER_UNKNOWN = 80
"""Working memory for each entry of factors that have grown threefold, as they may in one step."""
UNBOUNDED = Ending("unbounded", "The objective improves without limit along a feasible ray.")


class ConditionalGradient:
    """One solve. The `Monitor` holds its result."""

    most_new_atoms = math.inf

    def __init__(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: WarmStart | None,
        has_ray: Callable[[], bool],
    ) -> None:
        self._has_ray = functools.cache(has_ray)
        self._program, self._options, self._monitor = program, options, monitor
        self._rng, self._scales = np.random.default_rng(options.seed), Scales(program)
        self._max_rank = options.rank or math.inf
        self._certifier = Certifier(self._scales, options.tol, self._rng, monitor.expired)
        self._schedule = Schedule(
            self._scales, options.tol, self._max_rank, start.multipliers if start else None
        )
        self._point, self._steps_taken = self._first_point(start), 0
        self._candidates: Atoms | None = None
        self._unproved = 0

    def run(self) -> Ending:
        while True:
            evaluation = self._schedule.problem.evaluate(self._point)
            check = self._check(
                evaluation if self._monitor.expired() else steps.drop_dead_atoms(evaluation)
            )
            iterate = replace(Iterate.of(check), error=self._schedule.error(check))
            if ending := self._monitor.record(iterate) or self._other_ending(check):
                return self._explained(ending)
            chosen = self._schedule.advance(check, self._steps_taken)
            evaluation = self._schedule.problem.updated(check.evaluation)
            point, is_exact = self._grow(check.evaluation, evaluation, chosen)
            self._point = point if is_exact else self._improve(evaluation, point)

    def bound_now(self) -> float:
        """Return a bound from the current point, at the cost of a few passes."""
        point = Point(self._program.gauge.normalised(self._point.atoms), self._point.free)
        return self._check(self._schedule.problem.evaluate(point), eager=True).bound

    def _explained(self, ending: Ending) -> Ending:
        return UNBOUNDED if ending.stalled and self._has_ray() else ending

    def _first_point(self, start: WarmStart | None) -> Point:
        gauge, length = self._program.gauge, self._program.free_length
        atoms = gauge.adopt(start.value) if start else None
        atoms = gauge.start(self._rng) if atoms is None else atoms
        if len(atoms.s) > self._max_rank:
            ranks = np.argsort(np.argsort(-atoms.s))
            atoms = gauge.normalised(gauge.reweighted(atoms, atoms.s * (ranks < self._max_rank)))
        return Point(atoms, start.free if start and len(start.free) == length else np.zeros(length))

    def _search(self) -> Search:
        count, effort = self._schedule.search_size(self._point)
        return Search(count, effort, self._candidates, self._rng, self._monitor.expired)

    def _check(self, evaluation: Evaluation, eager: bool = False) -> Check:
        def settle(unsettled: Evaluation) -> Evaluation:
            return steps.settle_free_variables(unsettled, self._scales, self._monitor.expired)

        check = self._certifier.check(
            evaluation, self._search(), settle, eager or self._monitor.wants_bounds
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
            evaluation, point, self._scales, stop, self._rng
        )
        return point

    def _other_ending(self, check: Check) -> Ending | None:
        evaluation, tol = check.evaluation, self._options.tol
        if rays.is_remote(evaluation.point, self._scales, _SUSPICIOUS) and self._has_ray():
            return UNBOUNDED
        if rays.is_remote(evaluation.point, self._scales, rays.REMOTE**3):
            return Ending("user_limit", "The iterates grow without limit.", True)
        resists = self._schedule.lagrangian.is_stiff and check.primal.residual > tol
        if resists and rays.proves_infeasible(evaluation, self._scales, self._search()):
            return Ending(
                "infeasible", "The multipliers prove that no point meets the constraints."
            )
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
