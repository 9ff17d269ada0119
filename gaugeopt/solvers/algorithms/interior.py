"""An interior-point method, whose iterates go to the same certifier as any others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges import extras
from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.gauges.product import BlockAtoms, ProductGauge
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.pairing import paired
from gaugeopt.program.program import Point
from gaugeopt.solvers.control.endings import Doubts
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.costs import interior as costs
from gaugeopt.solvers.interior.lifting import Lifted, Lifting
from gaugeopt.solvers.interior.standard import standard_form
from gaugeopt.solvers.starts import Multipliers
from gaugeopt.solvers.workspace import Workspace
from reductions.lowrank import LowRank, factorise

if TYPE_CHECKING:
    from gaugeopt.solvers.interior.stepping import Step

_NEAR, _STRIDE = 1.0, 10
"""Each step is checked once QICS's error is this many times ``tol``, and before that, one in so many."""
_SOFT = 1e-12
"""The share of the usual stiffness at which an envelope only projects onto its dual domain."""
_CUTS = (1.0, 1e-2)
"""An atom is tried without, if its weight is below these shares of its slack, each in its units."""
_STALLED = Ending(
    "user_limit", "The interior-point steps failed before reaching the tolerance.", True
)

Verdict = Callable[[Check], Ending | None]


def interior(work: Workspace, doubts: Doubts, verdict: Verdict = lambda check: None) -> Ending:
    """Step until an iterate passes. A ``verdict`` overrules other endings, as in `Variation`."""
    from gaugeopt.solvers.interior.stepping import steps

    work.successors.discard("interior")
    lifting, monitor = Lifting(work.scales), work.monitor
    program, invert = standard_form(lifting.cone_program)
    iterates = steps(program)

    def lifted(step: "Step") -> _Candidate:
        return _Candidate.of(work, lifting.inverted(invert(step.pair)))

    for count, step in enumerate(iterates):
        is_near = min(step.error, step.ray) <= _NEAR * work.options.tol
        is_shown = count % _STRIDE == 0 and (count or work.options.max_iters == 0)
        if not (is_near or is_shown or step.is_last or monitor.expired()):
            continue
        candidate = lifted(step)
        if candidate.check.is_done:
            polished = _polished(work, iterates, step)
            better = lifted(polished) if polished is not step else candidate
            candidate = (better if better.check.is_done else candidate).thinned()
        recorded = monitor.record(Iterate.of(candidate.check))
        if ending := verdict(candidate.check) or recorded:
            break
    else:
        ending = _STALLED
    if not ending.stalled:
        return ending
    if found := doubts.if_resisting() or doubts.if_running_away():
        return found
    if "gcg" in work.successors:
        return work.hand_over("gcg", "the interior-point steps fail", candidate.check)
    return ending


def _polished(work: Workspace, iterates: Iterator["Step"], best: "Step") -> "Step":
    """Return the best of the next steps, as far past the tolerance as is cheap."""
    if not costs.costs_little(work.program.model):
        return best
    while best.error > work.polish.goal and not work.monitor.expired():
        if not (step := next(iterates, None)) or not step.error < best.error:
            break
        best = step
    return best


def _atoms(gauge: Any, matrix: Any) -> Atoms:
    if isinstance(gauge, GroupGauge):
        return gauge.decomposed(matrix)
    if not isinstance(gauge, ConeGauge):
        return factorise(matrix, 0.0)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
    return extras.in_form(gauge, gauge.reweighted(LowRank(vectors, values, vectors), values))


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A checked point, with the function that checks another beside the same multipliers."""

    check: Check
    judge: Callable[[Point], Check]
    work: Workspace

    @staticmethod
    def of(work: Workspace, lifted: Lifted) -> "_Candidate":
        program, gauge = work.program, work.program.gauge
        own = [
            _atoms(block.gauge, X) for block, X in zip(program.blocks, lifted.values, strict=True)
        ]
        atoms = BlockAtoms(tuple(own), gauge.weights) if isinstance(gauge, ProductGauge) else own[0]
        pairs = zip(program.terms, lifted.duals, strict=True)
        multipliers = Multipliers(tuple(y if t.nonsmooth else None for t, y in pairs), lifted.balls)
        soft = Lagrangian(work.scales, work.options.tol, multipliers, _SOFT).smooth_problem(0.0)
        evaluate = partial(paired, soft, duals=lifted.duals, held=lifted.held)

        def judge(point: Point) -> Check:
            work.point = point
            return work.certifier.check(evaluate(point), work.search(), lambda same: same, True)

        return _Candidate(judge(Point(atoms, lifted.free)), judge, work)

    def thinned(self) -> "_Candidate":
        """Drop the atoms that only keep the point inside its cones, if it is as good without."""
        check, gauge = self.check, self.work.program.gauge
        evaluation, point = check.evaluation, check.evaluation.point
        size, s = max(point.size, self.work.scales.size), point.atoms.s
        slack = (evaluation.price - evaluation.alignment) * size / check.magnitude
        for cut in _CUTS:
            if (keep := s > cut * size * slack).all():
                break
            atoms = extras.in_form(gauge, gauge.reweighted(point.atoms, s * keep))
            found = self.judge(Point(atoms, point.free))
            if found.is_done:
                return _Candidate(found, self.judge, self.work)
        return self
