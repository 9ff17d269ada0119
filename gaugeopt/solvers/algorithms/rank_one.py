"""Rank-one descent. With an l1 or group gauge it is AtomDescent.

After Dudik, Harchaoui and Malick, "Lifted Coordinate Descent for Learning with Trace-Norm
Regularization".
"""

import math

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation, SmoothProblem
from gaugeopt.solvers.algorithms.boosting import OneAtomAtATime
from gaugeopt.solvers.numerics.lbfgs import Stop
from gaugeopt.solvers.steps.atoms import add_atoms, drop_dead_atoms
from gaugeopt.solvers.steps.local import local_search
from gaugeopt.solvers.steps.span import SpanChart
from gaugeopt.solvers.workspace import Workspace
from reductions.lowrank import LowRank

_STAGE = 0.5
"""alpha: each stage of rank-one descent multiplies the price, and then the tolerance, by this."""
_SEPARATION = (1 - _STAGE) / (1 + _STAGE)
"""beta: the largest tolerance, over the price, at which two stages share no approximate minimum."""
_SUPPORT_ITERATIONS, _SUPPORT_REDUCTION = 300, 0.03
_RECENT_ATOMS = 16
"""The atoms that stay in the support of rank-one descent after their weight has gone."""


class RankOneDescent(OneAtomAtATime):
    """Add the best atom if it beats the price by half the tolerance, and re-solve on the support.

    The price starts at its largest useful value and falls stage by stage, with a tolerance in
    proportion. At the last price, the tolerance alone keeps falling, until the gap closes. The
    support is taken to be the span of the atoms, since weights alone converge only sublinearly.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._extra, self._tolerance, self._recent = 0.0, math.inf, list[LowRank]()

    @property
    def _problem(self) -> SmoothProblem:
        return self.schedule.problem.with_extra(self._extra)

    @property
    def stage(self) -> float:
        return self._tolerance

    def step(self, check: Check, atom: Atoms) -> Point:
        work, gauge = self.work, self.work.program.gauge
        at = self._at_its_stage(check.evaluation, atom.s.max(initial=0.0))
        point = add_atoms(at, atom, work.scales)
        point = Point(extras.normalised(gauge, point.atoms), point.free)
        chart = gauge.chart(point.atoms)
        if isinstance(atom, LowRank) and isinstance(point.atoms, LowRank):
            self._recent = [*self._recent, atom][-_RECENT_ATOMS:]
            chart = SpanChart(chart, point.atoms, self._recent)
        stop = Stop(_SUPPORT_REDUCTION, _SUPPORT_ITERATIONS, lambda x: work.monitor.expired())
        point = local_search(at, point, work.scales, stop, work.rng, chart)[0]
        if work.monitor.expired():
            return point
        return drop_dead_atoms(self._problem.evaluate(point)).point

    def _at_its_stage(self, evaluation: Evaluation, best: float) -> Evaluation:
        """Skip the stages at which an atom of this value is within the tolerance of the price."""
        target = evaluation.price
        if self._tolerance == math.inf:
            self._next_stage(max(best, target), target)
        at = self._problem.updated(evaluation)
        while (
            1e-15 * at.price < self._tolerance > 2 * abs(best - at.price)
            or best < at.price > target
        ):
            self._next_stage(at.price, target)
            at = self._problem.updated(evaluation)
        return at

    def _next_stage(self, price: float, target: float) -> None:
        lower = max(_STAGE * price, target)
        self._tolerance = min(_SEPARATION * lower, _STAGE * self._tolerance)
        self._extra = lower - target
