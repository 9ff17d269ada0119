"""Handing an interior-point iterate to the certifier."""

from typing import cast

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges import extras
from gaugeopt.gauges.extras import LiftableGauge
from gaugeopt.program.program import Point
from gaugeopt.solvers.interior.lifting import Lifted
from gaugeopt.solvers.steps.multipliers import Given
from gaugeopt.solvers.workspace import Workspace

_CUTS = (1.0, 1e-2)
"""An atom is tried without, if its weight is below these shares of its slack, each in its units."""

_WORSE = 10.0
"""Dropping atoms may make the error this many times larger."""


class Candidate:
    """An iterate with its ``check``.

    One that ``settles`` has its multipliers corrected, which costs more than a few further steps.
    """

    def __init__(self, work: Workspace, lifted: Lifted, settles: bool) -> None:
        self._work, program = work, work.program
        self._given = Given(work, lifted.duals, lifted.balls, lifted.held)
        self._settle = self._given.settled if settles else lambda evaluation: evaluation
        gauges = (cast(LiftableGauge, block.gauge) for block in program.blocks)
        atoms = program.atoms_of(
            [g.decomposed(X) for g, X in zip(gauges, lifted.values, strict=True)]
        )
        self.check = self._checked(Point(atoms, lifted.free))

    def _checked(self, point: Point) -> Check:
        work = self._work
        evaluation = self._given.beside(point)
        return work.certifier.check(evaluation, work.search(), self._settle, eager=True)

    def thinned(self) -> Check:
        """Drop the atoms that only keep the point inside its cones, if it is as good without."""
        check, work = self.check, self._work
        evaluation, point, gauge = check.evaluation, check.evaluation.point, work.program.gauge
        size, s = max(point.size, work.scales.size), point.atoms.s
        slack = (evaluation.price - evaluation.alignment) * size / check.magnitude
        allowed = max(_WORSE * max(check.gap, check.primal.residual), work.options.tol / _WORSE**2)
        for cut in _CUTS:
            if (keep := s > cut * size * slack).all():
                break
            atoms = extras.in_form(gauge, gauge.reweighted(point.atoms, s * keep))
            found = self._checked(Point(atoms, point.free))
            if found.is_done and max(found.gap, found.primal.residual) <= allowed:
                return found
        return check
