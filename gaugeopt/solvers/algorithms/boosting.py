"""Boosting: add the best atom and recombine the atoms, without a search for new directions.

After Zhang, Yu and Schuurmans, "Accelerated Training for Matrix-norm Regularization: A Boosting
Approach".
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.algorithms.factors import OnAtoms
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.steps.atoms import add_atoms
from gaugeopt.solvers.steps.weights import best_multiples, best_weights

_SEARCH, _BEST_ATOM_STEPS = (4, 3), 12
"""The block and Krylov steps of a check, and the steps that find the one best atom."""

_SPARE_ATOMS = 100
"""An ensemble is rewritten in its fewest atoms once it has this many more than those."""


class OneAtomAtATime(OnAtoms):
    """Check the point, find the best atom, and let a `step` bring it in."""

    @property
    @abstractmethod
    def stage(self) -> float:
        """A number that falls for as long as the solve should not count as stalled."""

    @abstractmethod
    def step(self, check: Check, atom: Atoms) -> Point: ...

    def search_size(self) -> tuple[int, int]:
        return _SEARCH

    def iteration(self) -> Ending | None:
        monitor, check = self.work.monitor, self.check(evaluation := self.evaluate_normalised())
        if ending := self.ending(
            check, monitor.record(replace(Iterate.of(check), stage=self.stage))
        ):
            return ending
        if self.point.rank > evaluation.point.rank + _SPARE_ATOMS:
            self.point = evaluation.point
        atom = self._best_atom(check.evaluation)
        if not monitor.expired():
            self.point = self.step(check, atom)
        return None

    def _best_atom(self, evaluation: Evaluation) -> Atoms:
        """Return the best of all atoms, with its value as its weight, or none if none helps."""
        gauge = self.work.program.gauge
        search = replace(self.search(), effort=_BEST_ATOM_STEPS, previous=evaluation.point.atoms)
        atoms = gauge.polar(evaluation.gradient, gauge.start(self.work.rng), search).candidates
        return gauge.reweighted(atoms, atoms.s * (np.arange(len(atoms.s)) == 0))


class Boosting(OneAtomAtATime):
    """X <- a X + b atom, with the best a and b. The error falls as O(1 / iterations)."""

    @property
    def stage(self) -> float:
        """A sublinear method is always slow, so it never counts as stalled."""
        return 1 / (len(self.work.monitor.history) + 1)

    def step(self, check: Check, atom: Atoms) -> Point:
        work, point = self.work, check.evaluation.point
        unit = work.program.gauge.reweighted(atom, np.ones(len(atom.s)))
        return best_multiples(work, self.schedule.problem, [point.atoms, unit], point.free)


class CorrectiveBoosting(Boosting):
    """Each step chooses all weights afresh."""

    def step(self, check: Check, atom: Atoms) -> Point:
        problem, ensemble = (
            self.schedule.problem,
            self.point._replace(free=check.evaluation.point.free),
        )
        at = replace(
            problem.updated(check.evaluation), point=ensemble, value=problem.value(ensemble)
        )
        return best_weights(self.work, problem, add_atoms(at, atom, self.work.scales))
