"""Generalised conditional gradient with local search, inside an augmented Lagrangian.

After Zhang, Yu and Schuurmans, "Accelerated Training for Matrix-norm Regularization: A Boosting
Approach", and Yu, Zhang and Schuurmans, "Generalized Conditional Gradient for Sparse Estimation".
"""

import math
from dataclasses import replace

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.algorithms.factors import OnAtoms
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.control.step_choice import StepChoice
from gaugeopt.solvers.numerics.lbfgs import Stop
from gaugeopt.solvers.steps.atoms import add_atoms, drop_dead_atoms
from gaugeopt.solvers.steps.edge import EdgeChart
from gaugeopt.solvers.steps.local import local_search, past_rounding
from gaugeopt.solvers.steps.mixing import Mixing
from gaugeopt.solvers.workspace import Handover, Workspace

_SWEEPS_PER_STEP = 10
"""So many sweeps cost as much as one quasi-Newton step."""
_FEW_STEPS = 5
"""Newton's method gives up within this many steps when only rounding is left."""


class ConditionalGradient(OnAtoms):
    """Check the point, add the atoms that beat the price, improve them all, and repeat."""

    most_new_atoms = math.inf

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._choice, self._steps = StepChoice(work.program), 0
        self._sweeps = Mixing.of(work.program, work.options.rank or math.inf, work.options.tol)

    def iteration(self) -> Ending | Handover | None:
        work, schedule = self.work, self.schedule
        evaluation = schedule.problem.evaluate(self.point)
        check = self.check(evaluation if work.monitor.expired() else drop_dead_atoms(evaluation))
        iterate = replace(Iterate.of(check).lightened(work.program), error=schedule.error(check))
        if ending := self.ending(check, work.monitor.record(iterate, self._polishes(check))):
            return self._rescued(check, ending)
        if handover := self._handover(check):
            return handover
        self._bound_past_rounding(check)
        chosen = schedule.advance(check, self._steps, self._choice.is_newton, self.most_new_atoms)
        self.point, self._steps = self._swept(check) or self._grown(check.evaluation, chosen)
        return None

    def improved(self, evaluation: Evaluation, point: Point) -> tuple[Point, int]:
        """Return the local search's point from this one, near an evaluation, and its steps."""
        work, effort = self.work, self.schedule.effort
        stop = Stop(effort.reduction, effort.iterations, lambda x: work.monitor.expired())
        chart = None if effort.is_rough else EdgeChart.of(evaluation, point, self.candidates)
        return local_search(evaluation, point, work.scales, stop, work.rng, chart, self._choice)

    def _grown(self, checked: Evaluation, chosen: Atoms) -> tuple[Point, int]:
        evaluation = self.schedule.problem.updated(checked)
        return self.improved(evaluation, add_atoms(evaluation, chosen, self.work.scales))

    @property
    def _mixing(self) -> Mixing | None:
        """The sweeps, if they suit the program and still make progress."""
        return self._sweeps if self._sweeps and not self._sweeps.is_spent else None

    def search_size(self) -> tuple[int, int]:
        """The sweeps' spare columns do the searching."""
        return (1, 1) if self._mixing and not self._choice.is_newton else super().search_size()

    def memory(self, point: Point) -> float:
        return self._mixing.memory(point) if self._mixing else super().memory(point)

    def _swept(self, check: Check) -> tuple[Point, int] | None:
        """Improve a point under a fixed diagonal, where spare columns stand in for new atoms."""
        work, point = self.work, check.evaluation.point
        if self._mixing:
            self._mixing.watch(check.error)
        if not self._mixing or self._choice.newton_chart(point):
            return None
        point, sweeps = self._mixing.improved(point, work.is_warm, work.rng, work.monitor.expired)
        self._choice.record(steps := sweeps // _SWEEPS_PER_STEP, point)
        return point, steps

    def _rescued(self, check: Check, ending: Ending) -> Ending | Handover:
        """Give a stalled solve its best bound, and pass it on if there is time for that."""
        work = self.work
        if ending.stalled and work.program.is_smooth and (best := work.monitor.best):
            bound = work.certifier.reachable_bound(check)
            # One above the value shows only rounding, and the monitor does not report it.
            work.monitor.tighten(
                bound if bound <= best.value else -math.inf, work.certifier.witness
            )
        is_open = ending.stalled and "interior" in work.successors
        if is_open and work.pace.is_affordable(work.monitor.seconds_left):
            return Handover("interior", "the factors have stalled", work.start_at(check))
        return ending

    def _handover(self, check: Check) -> Handover | None:
        """Pass the point on, if another back end should do better from here."""
        work = self.work
        if "interior" in work.successors and not check.is_done:
            standing = self._choice.work, check.error, work.monitor.seconds_left
            if reason := work.pace.reason_to_leave(*standing):
                return Handover("interior", reason, work.start_at(check))
        if "spectral" not in work.successors or check.is_done:
            return None
        reason = work.density.reason_to_leave_factors(check, self.schedule.is_growing)
        return Handover("spectral", reason, work.start_at(check)) if reason else None

    def _polishes(self, check: Check) -> bool:
        """Decide whether a point that passes gets another iteration, and set that up."""
        unproved = max(check.primal.residual, 0.0 if check.is_bounded_away else check.gap)
        is_cheap = check.is_done and check.polar and self._choice.costs_little
        if not (is_cheap and self.work.polish.goes_on(unproved)):
            return False
        self._choice.insist()
        self.schedule.lagrangian.tol = self.work.polish.goal
        return True

    def _bound_past_rounding(self, check: Check) -> None:
        """Look for a better gradient, where Newton's method has stopped short of the price."""
        work, evaluation, choice = self.work, check.evaluation, self._choice
        has_stopped = choice.is_newton and not choice.sparse and self._steps <= _FEW_STEPS
        is_off = check.polar and check.polar.inside > (1 + work.options.tol) * evaluation.price > 0
        if has_stopped and is_off and not self.schedule.continuation.is_on:
            chart = choice.newton_chart(evaluation.point)
            if chart and len(chart.start) + len(evaluation.point.free):
                corrected = past_rounding(evaluation, chart, work.scales)
                work.certifier.offer(corrected, check, self.search())
