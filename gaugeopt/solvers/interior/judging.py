"""Handing an interior-point iterate to the certifier."""

from typing import Any

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges import extras
from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.gauges.product import BlockAtoms, ProductGauge
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.solvers.interior.lifting import Lifted
from gaugeopt.solvers.steps.multipliers import Given
from gaugeopt.solvers.workspace import Workspace
from reductions.arrays import Array
from reductions.lowrank import LowRank, factorise

_CUTS = (1.0, 1e-2)
"""An atom is tried without, if its weight is below these shares of its slack, each in its units."""

_WORSE = 10.0
"""Dropping atoms may make the error this many times larger."""


def _atoms(gauge: Any, matrix: Array) -> Atoms:
    if isinstance(gauge, GroupGauge):
        return gauge.decomposed(matrix)
    if not isinstance(gauge, ConeGauge):
        return factorise(matrix, 0.0)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
    return extras.in_form(gauge, gauge.reweighted(LowRank(vectors, values, vectors), values))


class Candidate:
    """An iterate with its ``check``.

    One that ``settles`` has its multipliers corrected, which costs more than a few further steps.
    """

    def __init__(self, work: Workspace, lifted: Lifted, settles: bool) -> None:
        self._work, program = work, work.program
        self._given = Given(work, lifted.duals, lifted.balls, lifted.held)
        self._settle = self._given.settled if settles else lambda evaluation: evaluation
        own = [_atoms(b.gauge, X) for b, X in zip(program.blocks, lifted.values, strict=True)]
        gauge = program.gauge
        atoms = BlockAtoms(tuple(own), gauge.weights) if isinstance(gauge, ProductGauge) else own[0]
        self.check = self._checked(Point(atoms, lifted.free))

    def _checked(self, point: Point) -> Check:
        work = self._work
        work.point, evaluation = point, self._given.beside(point)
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
