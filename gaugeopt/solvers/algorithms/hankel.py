"""Singular value thresholding by the FFT, for the nuclear norm of a large Hankel matrix."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.hankel import HankelGauge
from gaugeopt.losses import penalty
from gaugeopt.operators.hankel_norms import Sketch, completed, rough_norm, sketched
from gaugeopt.operators.matrices import formed
from gaugeopt.solvers.control.monitor import INTERRUPTED, Ending, Iterate
from gaugeopt.solvers.hankel.steps import Steps
from gaugeopt.solvers.spectral.judging import checked
from gaugeopt.solvers.workspace import Handover, Start, Workspace
from reductions.arrays import MAX_DENSE_ENTRIES

_ROUND = 20
"""Steps between checks, each of which costs about as much as three."""
_PRECISION = 0.05
"""The share of the tolerance to which the norm of a returned point is known."""
_RIPE, _FAST = 0.8, 0.5
"""A dense decomposition waits until the gap should be this share of the tolerance, and until a
round no longer cuts the doubt about the norm by this factor."""
_MOST_CHANGE, _DAMPING = 2.0, 0.5
"""The stiffness changes by this power of the ratio of the errors, and at most by this factor."""
_RESISTING_ROUNDS, _RESISTING = 4, 0.7
"""Constraints resist if so many rounds leave this share of their violation."""


class _Judge:
    """Measures the norm of each checked point, as precisely as its gap deserves."""

    def __init__(self, work: Workspace, steps: Steps) -> None:
        gauge: Any = work.program.gauge
        assert isinstance(gauge, HankelGauge)
        self._work, self._steps, self._gauge, self._doubt = work, steps, gauge, math.inf
        self._may_form = math.prod(gauge.map.shape) <= MAX_DENSE_ENTRIES

    def _checked(self, sketch: Sketch) -> Check:
        sizes = sketch.s[: max(len(self._steps.matrix.s), 1)].copy()
        sizes[-1] += sketch.s[len(sizes) :].sum() + sketch.tail
        pair = self._steps.pair(sizes[sizes > 0])
        atoms: Any = pair.point.atoms
        self._gauge.remember(atoms)
        return checked(self._work, pair)

    def _sketch(self, vector: Any) -> Sketch:
        H, rng = self._gauge.map, self._work.rng
        start = np.vstack([self._steps.matrix.block, H.random(rng, 1)])[: min(H.shape)]
        return sketched(H, vector, start, rng)

    def _worth(self, check: Check, size: float) -> float:
        """Return what so much of the norm is worth, beside the objective or the radius."""
        h, whole = self._work.program.penalty, check.evaluation.point.size
        price = max(penalty.slope(h, whole), self._steps.matrix.price)
        return size * max(price / check.magnitude, 1 / (h.radius or math.inf))

    def judged(self) -> tuple[Check, float]:
        """Return a check, and the ratio of its primal error to its dual one."""
        vector, tol = self._steps.vector, self._work.options.tol
        sketch = self._sketch(vector)
        check = self._checked(sketch)
        last, self._doubt = self._doubt, self._worth(check, sketch.tail)
        is_ripe = check.error - self._worth(check, sketch.tail - sketch.likely) <= _RIPE * tol
        if self._doubt > _PRECISION * tol:
            is_slow = self._doubt > _FAST * last
            if is_slow and is_ripe and self._may_form and not self._work.monitor.expired():
                sketch = completed(self._gauge.map, vector, sketch)
                check = self._checked(sketch)
            elif self._may_form or not is_slow:
                check = replace(check, is_done=False)
        return check, self._imbalance(check, sketch)

    def _imbalance(self, check: Check, sketch: Sketch) -> float:
        """Leave out what the polar owes to a lagging block, which a softer matrix would worsen."""
        steps, H, price = self._steps, self._gauge.map, self._steps.matrix.price
        if not (price and len(steps.matrix.s)):
            return 1.0
        sums, size = steps.matrix.sums(steps.level), sketch.s.sum() + sketch.likely
        primal = abs(1 - sums @ steps.vector / (price * size or 1.0))
        miss = (formed(check.evaluation.gradient).ravel() + sums) / H.weights
        dual = rough_norm(H.at(miss), self._work.rng) / price
        return float(max(primal, check.primal.residual) / dual) if dual else 1.0

    def remeasure_best(self) -> None:
        """Replace the upper bound in the value of a point that did not pass by its own norm."""
        monitor, H, h = self._work.monitor, self._gauge.map, self._work.program.penalty
        if (best := monitor.best) and self._may_form and not monitor.expired():
            atoms: Any = best.point.atoms
            sketch = self._sketch(atoms.vector)
            if sketch.tail > _PRECISION * self._work.options.tol * sketch.s.sum():
                sketch = completed(H, atoms.vector, sketch)
            change = penalty.value(h, sketch.s.sum() + sketch.tail)
            change -= penalty.value(h, best.point.size)
            monitor.best = replace(best, value=best.value + change)


def _resists(work: Workspace) -> bool:
    residuals = [record.residual for record in work.monitor.history[-_RESISTING_ROUNDS - 1 :]]
    least = max(_RESISTING * residuals[0], work.options.tol)
    return len(residuals) > _RESISTING_ROUNDS and min(residuals) > least


@dataclass
class HankelThresholding:
    """Check the point, balance the stiffness, take a round of steps, and repeat."""

    work: Workspace

    def run(self, start: Start) -> Ending | Handover:
        work, doubts = self.work, self.work.doubts
        monitor, steps = work.monitor, Steps(work.scales, start.point, work.rng)
        judge = _Judge(work, steps)
        # The search for a proof of infeasibility takes no Hankel norm among the constraints.
        may_doubt = work.program.penalty.radius == math.inf
        while True:
            check, imbalance = judge.judged()
            ending = monitor.record(Iterate.of(check))
            if may_doubt and not check.is_done and _resists(work):
                ending = doubts.if_resisting() or ending
            if ending:
                if ending.status == "user_limit" and not monitor.is_interrupted:
                    judge.remeasure_best()
                return ending
            if check.polar:
                steps.matrix.follow(check.polar.candidates.right)
            if len(monitor.history) > 1:
                steps.stiffen(float(np.clip(imbalance**_DAMPING, 1 / _MOST_CHANGE, _MOST_CHANGE)))
            try:
                for _ in range(_ROUND):
                    steps.step()
                    if monitor.expired():
                        break
            except KeyboardInterrupt:
                return INTERRUPTED
