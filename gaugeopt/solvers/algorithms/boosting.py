"""Boosting: add the best atom and recombine the atoms, without a search for new directions.

After Zhang, Yu and Schuurmans, "Accelerated Training for Matrix-norm Regularization: A Boosting
Approach".
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.endings import Doubts, Endings
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.steps.atoms import add_atoms
from gaugeopt.solvers.steps.weights import best_multiples, best_weights
from gaugeopt.solvers.workspace import Workspace

_SEARCH, _BEST_ATOM_STEPS = (4, 3), 12
"""The block and Krylov steps of a check, and the steps that find the one best atom."""

_SPARE_ATOMS = 100
"""An ensemble is rewritten in its fewest atoms once it has this many more than those."""


class Step(Protocol):
    """How a new atom joins the others."""

    def stage(self, work: Workspace) -> float:
        """Return a number that falls for as long as the solve should not count as stalled."""

    def __call__(self, work: Workspace, check: Check, atom: Atoms) -> Point: ...


def one_atom_at_a_time(work: Workspace, doubts: Doubts, step: Step) -> Ending:
    """Check the point, find the best atom, and let ``step`` bring it in."""
    endings, work.search_size = Endings(work, doubts), _SEARCH
    while True:
        evaluation = work.evaluate_normalised()
        check = work.check(evaluation)
        iterate = replace(Iterate.of(check), stage=step.stage(work))
        if ending := endings.at(check, work.monitor.record(iterate)):
            return ending
        if work.point.rank > evaluation.point.rank + _SPARE_ATOMS:
            work.point = evaluation.point
        atom = _best_atom(work, check.evaluation)
        if not work.monitor.expired():
            work.point = step(work, check, atom)


def _best_atom(work: Workspace, evaluation: Evaluation) -> Atoms:
    """Return the best of all atoms, with its value as its weight, or none if none helps."""
    gauge = work.program.gauge
    search = replace(work.search(), effort=_BEST_ATOM_STEPS, previous=evaluation.point.atoms)
    atoms = gauge.polar(evaluation.gradient, gauge.start(work.rng), search).candidates
    return gauge.reweighted(atoms, atoms.s * (np.arange(len(atoms.s)) == 0))


class BoostingStep:
    """X <- a X + b atom, with the best a and b. The error falls as O(1 / iterations).

    A step that is totally ``corrective`` chooses all weights afresh.
    """

    def __init__(self, corrective: bool) -> None:
        self._corrective = corrective

    def stage(self, work: Workspace) -> float:
        """A sublinear method is always slow, so it never counts as stalled."""
        return 1 / (len(work.monitor.history) + 1)

    def __call__(self, work: Workspace, check: Check, atom: Atoms) -> Point:
        problem, point = work.schedule.problem, check.evaluation.point
        if not self._corrective:
            unit = work.program.gauge.reweighted(atom, np.ones(len(atom.s)))
            return best_multiples(work, problem, [point.atoms, unit], point.free)
        ensemble = work.point._replace(free=point.free)
        at = replace(
            problem.updated(check.evaluation), point=ensemble, value=problem.value(ensemble)
        )
        return best_weights(work, problem, add_atoms(at, atom, work.scales))
