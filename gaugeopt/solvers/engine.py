"""Choosing an algorithm for a program, and running it from its first iterate to its ending."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from gaugeopt.options import Options, Progress
from gaugeopt.program.lowering import lower
from gaugeopt.program.program import Program
from gaugeopt.program.scaling import missed_means, scaled, shifted
from gaugeopt.solvers.algorithms.boosting import Boosting, CorrectiveBoosting
from gaugeopt.solvers.algorithms.gcg import ConditionalGradient
from gaugeopt.solvers.algorithms.hankel import HankelThresholding
from gaugeopt.solvers.algorithms.interior import InteriorPoints
from gaugeopt.solvers.algorithms.mm import STATIONARY, FactorMajorisation
from gaugeopt.solvers.algorithms.rank_one import RankOneDescent
from gaugeopt.solvers.algorithms.reweighting import minimise_by_reweighting
from gaugeopt.solvers.algorithms.spectral import DenseSteps
from gaugeopt.solvers.algorithms.trust_region import TrustRegions
from gaugeopt.solvers.control.monitor import (
    INTERRUPTED,
    UNANSWERED,
    Ending,
    Iterate,
    Monitor,
)
from gaugeopt.solvers.costs.choice import Choice, choose
from gaugeopt.solvers.diagnosis import Diagnosis
from gaugeopt.solvers.requirements import surrogate_obstacle
from gaugeopt.solvers.starts import WarmStart
from gaugeopt.solvers.workspace import BackEnd, Handover, Workspace
from reductions.deadline import OutOfTime
from reductions.reduction import Reduction

_START_TOLERANCE = 1e-2
"""How well the convex relaxation is solved to start a nonconvex problem."""
_FURTHER, _LEAST_FURTHER = 3.0, 1.0
"""A tighter solve gives up after this multiple of the time so far, or so many seconds."""

_BACK_ENDS: dict[str, Callable[[Workspace], BackEnd]] = {
    "gcg": ConditionalGradient,
    "spectral": DenseSteps,
    "interior": InteriorPoints,
    "hankel": HankelThresholding,
    "boosting": Boosting,
    "corrective": CorrectiveBoosting,
    "r1d": RankOneDescent,
    "trust-region": TrustRegions,
}


@dataclass(frozen=True, eq=False)
class Run:
    """A finished solve. ``best`` is None if there is no solution, or no point came in time."""

    algorithm: str
    program: Program
    ending: Ending
    best: Iterate | None
    history: tuple[Progress, ...]
    monitor: Monitor


@dataclass(frozen=True, eq=False)
class Engine:
    """Runs programs under one set of options and one clock.

    ``reduction`` is the one that they come from, in case a solve needs a diagnosis.
    ``say`` is told of each change of back end.
    """

    options: Options
    started: float
    report: Callable[[Progress], None]
    reduction: Reduction
    say: Callable[[str], None] = lambda text: None

    def run(self, program: Program, start: WarmStart | None) -> Run:
        """Solve until the point seems optimal, or the solve is stopped."""
        options = self.options
        monitor = Monitor(options, program.model.sense, self.started, self.report)
        is_mm = options.algorithm == "mm" or options.nonnegative or not program.is_convex
        written = program
        try:
            if not (is_mm and self._is_on_factors(program)):
                program = scaled(program, monitor.expired)
            elif program.cost.ridge:
                program = lower(program.model, expand_ridges=False)
            ending = (
                self._majorise(program, monitor, start)
                if is_mm
                else self._descend(program, options, monitor, start)
            )
            best = monitor.best if ending.status == "optimal" or ending.stalled else None
            if best and not is_mm and (means := missed_means(program, best.point.free)) is not None:
                start, program = best.warm_start(program), scaled(shifted(written, means))
                monitor.restart(options.tol)
                monitor.first_pass = monitor.best_pass = None
                ending = self._descend(program, options, monitor, start)
        except KeyboardInterrupt:
            if not monitor.best:
                raise
            ending = INTERRUPTED
        except OutOfTime:
            ending = UNANSWERED
        name = "mm" if is_mm else monitor.finder
        return Run(name, program, ending, monitor.best, tuple(monitor.history), monitor)

    def resumed(self, run: Run, tol: float) -> Run:
        """Go on from the end of a run, to a tighter tolerance."""
        assert run.best
        program, monitor, is_mm = run.program, run.monitor, run.algorithm == "mm"
        options = self._silent(tol) if is_mm else replace(self.options, tol=tol)
        first = run.algorithm if run.algorithm in ("interior", "spectral") else ""
        monitor.restart(tol, max(_FURTHER * (time.perf_counter() - self.started), _LEAST_FURTHER))
        try:
            ending = self._descend(program, options, monitor, run.best.warm_start(program), first)
        except KeyboardInterrupt:
            ending = INTERRUPTED
        except OutOfTime:
            ending = UNANSWERED
        name, best = "mm" if is_mm else monitor.finder, monitor.best or run.best
        return Run(name, program, ending, best, tuple(monitor.history), monitor)

    def _silent(self, tol: float) -> Options:
        own = self.options
        return Options("gcg", tol, None, own.time_limit, own.rank, seed=own.seed)

    def _descend(
        self,
        program: Program,
        options: Options,
        monitor: Monitor,
        start: WarmStart | None,
        first: str = "",
    ) -> Ending:
        model = program.model  # A majorant is convex, though its model is not.
        choice = choose(model, options, bool(start)) if model.is_convex else Choice("gcg", "")
        work = Workspace(program, options, monitor, self.diagnosis(program), start)
        work.successors, name = set(choice.allowed), first or choice.first
        back_end = cache(lambda name: (_BACK_ENDS.get(options.variant) or _BACK_ENDS[name])(work))
        monitor.begin(name)
        found = back_end(name).run(work.first_start())
        while isinstance(found, Handover):
            if options.verbose:
                self.say(f"gaugeopt: {found.successor} takes over, because {found.reason}.")
            monitor.begin(found.successor)
            found = back_end(found.successor).run(found.start)
        return found

    def diagnosis(self, program: Program) -> Diagnosis:
        return Diagnosis(program, self.reduction, self.options, self.started)

    def _is_on_factors(self, program: Program) -> bool:
        """Reweighting measures faster, so the factor surrogate runs only if needed or named."""
        is_named = self.options.algorithm == "mm" and not surrogate_obstacle(program.model)
        return is_named or self.options.nonnegative

    def _majorise(self, program: Program, monitor: Monitor, start: WarmStart | None) -> Ending:
        options = self.options
        if not self._is_on_factors(program):
            return minimise_by_reweighting(program, options.tol, monitor, start, self._solve_convex)
        if ending := self.diagnosis(program).if_running_away():
            return ending
        if start is None and (options.nonnegative or not program.is_convex):
            convex = program.majorant()
            start = self._solve_convex(convex, _START_TOLERANCE, None)[1].warm_start(convex)
        ending = FactorMajorisation(program, options, monitor, start).run()
        if (
            program.is_convex
            and not options.nonnegative
            and (ending is STATIONARY or ending.stalled)
        ):
            return self._certify(program, monitor)
        return ending

    def _certify(self, program: Program, monitor: Monitor) -> Ending:
        """Finish a convex program from a stationary factor, whose multipliers prove too little.

        Where the loss sits on its kinks, stationarity in the factor leaves them undetermined.
        """
        own = monitor.best
        assert own
        ending, found = self._solve_convex(program, self.options.tol, own.warm_start(program))
        if own.value <= found.value:
            found = replace(found, point=own.point, value=own.value)
        return monitor.record(found) or ending

    def _solve_convex(
        self, program: Program, tol: float, start: WarmStart | None
    ) -> tuple[Ending, Iterate]:
        """Solve a subproblem in silence, under the same time limit."""
        options = self._silent(tol)
        monitor = Monitor(options, 1, self.started, lambda progress: None)
        ending = self._descend(program, options, monitor, start)
        assert monitor.best
        return ending, replace(monitor.best, duals=monitor.best.all_duals(program))
