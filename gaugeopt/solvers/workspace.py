"""What one solve works with, whichever algorithm runs it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gaugeopt.certificates.certifier import Certifier, Check
from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Atoms, Search
from gaugeopt.options import Options
from gaugeopt.program.program import Point, Program
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.density import Density
from gaugeopt.solvers.control.margins import Margins
from gaugeopt.solvers.control.monitor import Ending, Iterate, Monitor
from gaugeopt.solvers.control.pace import Pace
from gaugeopt.solvers.control.polish import Polish
from gaugeopt.solvers.control.schedule import Schedule
from gaugeopt.solvers.control.step_choice import StepChoice
from gaugeopt.solvers.costs.interior import size_of
from gaugeopt.solvers.starts import WarmStart
from gaugeopt.solvers.steps.mixing import Mixing
from gaugeopt.solvers.steps.settling import Settler

_ROUGH, _ROUGH_TOL = 1e-3, 1e-5
"""After an error above the first, or with a tolerance of at least the second, the search for atoms
may be in single precision. Proofs never are."""


class Workspace:
    """A program with its sizes, certifier and policies, and the current ``point``.

    The `Monitor` holds the result. A ``search_size`` replaces the schedule's. ``successors`` are
    the back ends that the solve may still be handed to.
    """

    def __init__(
        self, program: Program, options: Options, monitor: Monitor, start: WarmStart | None
    ) -> None:
        self.program, self.options, self.monitor = program, options, monitor
        self.rng, self.scales = np.random.default_rng(options.seed), Scales(program)
        self.margins = Margins(self.scales, options.tol)
        self.certifier = Certifier(self.scales, options.tol, self.rng, monitor.expired)
        multipliers = start.multipliers if start else None
        self.schedule = Schedule(self.scales, options.tol, options.rank or math.inf, multipliers)
        self.choice, self.polish = StepChoice(program), Polish(options.tol)
        self.settle = Settler(self.scales, monitor.expired)
        self.point, self.is_warm = self._first_point(start), start is not None
        self.search_size: tuple[int, int] | None = None
        self.candidates: Atoms | None = None
        self._error = 0.0 if self.is_warm else math.inf
        self.successors: set[str] = set()
        self.density = Density(options.tol)

    @cached_property
    def pace(self) -> Pace:
        return Pace(size_of(self.program.model).work, self.options.tol)

    @cached_property
    def _mixing(self) -> Mixing | None:
        return Mixing.of(self.program, self.schedule.growth.max_rank, self.options.tol)

    @property
    def mixing(self) -> Mixing | None:
        """The sweeps, if they suit the program and still make progress."""
        return self._mixing if self._mixing and not self._mixing.is_spent else None

    def hand_over(self, successor: str, reason: str, check: Check) -> Ending:
        """Leave a checked point and its multipliers for another back end to start from."""
        multipliers = Iterate.of(check).warm_start(self.program).multipliers
        self.schedule = Schedule(self.scales, self.options.tol, math.inf, multipliers)
        self.point, self.search_size = check.evaluation.point, None
        return Ending.handing_to(successor, reason)

    def _first_point(self, start: WarmStart | None) -> Point:
        program, gauge, length = self.program, self.program.gauge, self.program.free_length
        atoms = gauge.adopt(program.own_value(start.value)) if start else None
        atoms = gauge.start(self.rng) if atoms is None else atoms
        if len(atoms.s) > (max_rank := self.schedule.growth.max_rank):
            ranks = np.argsort(np.argsort(-atoms.s))
            atoms = extras.normalised(gauge, gauge.reweighted(atoms, atoms.s * (ranks < max_rank)))
        if start and len(start.free) == length:
            return Point(atoms, start.free - program.written_free(np.zeros(length)))
        return Point(atoms, np.zeros(length))

    def search(self) -> Search:
        """Return how to look for atoms at the current point."""
        count, steps = self.search_size or self.schedule.search_size(self.point)
        if self.mixing and not self.search_size and not self.choice.is_newton:
            count, steps = 1, 1  # The sweeps' spare columns do the searching.
        return Search(
            count,
            steps,
            self.candidates,
            self.rng,
            self.monitor.expired,
            is_rough=self._error > _ROUGH or self.options.tol >= _ROUGH_TOL,
        )

    def check(self, evaluation: Evaluation, eager: bool = False) -> Check:
        """Judge a point. If ``eager``, or if it may be shown, it gets a bound however poor."""
        search = self.search()
        if self.schedule.expects_optimum and search.effort > 1:
            # A proof that succeeds makes the search for atoms needless.
            check = self._judged(evaluation, replace(search, count=1, effort=1), False)
            if check.is_done:
                return check
            evaluation, search = check.evaluation, replace(search, previous=self.candidates)
        return self._judged(evaluation, search, eager or self.monitor.wants_bounds)

    def _judged(self, evaluation: Evaluation, search: Search, eager: bool) -> Check:
        check = self.certifier.check(evaluation, search, self.settle, eager)
        self.margins.adapt(check)
        self._error = check.error
        self.candidates = check.polar.candidates if check.polar else None
        return check

    def evaluate_normalised(self) -> Evaluation:
        """Evaluate the current point, written in its fewest atoms."""
        atoms = extras.normalised(self.program.gauge, self.point.atoms)
        return self.schedule.problem.evaluate(Point(atoms, self.point.free))

    def tighten(self) -> None:
        """Give the result a bound from the current point, at the cost of a few passes."""
        check = self.check(self.evaluate_normalised(), eager=True)
        self.monitor.tighten(check.bound, check.witness)
