"""Adding atoms, and dropping dead ones."""

import numpy as np

from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from reductions.arrays import Array
from reductions.rounding import SUMMED

_BACKTRACKS = 12
_LOCALISED = 10.0
"""A localised candidate has this many times the largest curvature of the present atoms."""


def atom_curvature(evaluation: Evaluation, atoms: Atoms) -> Array:
    """Return the second derivative in each atom's weight."""
    return evaluation.problem.program.gauge.atom_curvature(atoms, evaluation.curvature)


def is_localised(evaluation: Evaluation, candidates: Atoms) -> Array:
    """Mark the candidates that sit on far fewer observed entries than any present atom.

    They fit what a high price or a rough search leaves in a few rows, and later fade slowly. The
    sparser the data, the more such an error stands out. The best stands in for missing atoms.
    """
    problem, atoms = evaluation.problem, evaluation.point.atoms
    if not problem.is_fused:
        return np.zeros(len(candidates.s), bool)
    curvature = atom_curvature(evaluation, problem.program.gauge.joined(atoms, candidates))
    usual = curvature[: max(len(atoms.s), 1)].max()
    return np.asarray(curvature[len(atoms.s) :] > _LOCALISED * usual)


def without_echoes(evaluation: Evaluation, candidates: Atoms, chosen: Array) -> Array:
    """Unmark the localised candidates, and the weaker ones, which may echo the same errors."""
    if not (evaluation.point.rank and chosen.any()):
        return chosen
    found = evaluation.problem.program.gauge.reweighted(candidates, 1.0 * chosen)
    kept = chosen.copy()
    kept[chosen] = ~np.logical_or.accumulate(is_localised(evaluation, found))
    return kept


def add_atoms(evaluation: Evaluation, candidates: Atoms, scales: Scales) -> Point:
    """Add the candidates that beat the price, each at its own Newton step, and backtrack."""
    problem, point, gauge = evaluation.problem, evaluation.point, evaluation.problem.program.gauge
    worth = gauge.alignment(evaluation.gradient, candidates) - evaluation.price
    gains, worth = gauge.reweighted(candidates, worth), worth[worth > 0]
    if not len(gains.s):
        return point
    longest = (
        10 * max(point.size, scales.size)
        if problem.program.fixed_size is None
        else 0.03 * point.size
    )
    weights = gains.s / np.maximum(atom_curvature(evaluation, gains), gains.s.sum() / longest)
    for _ in range(_BACKTRACKS):
        atoms = gauge.joined(point.atoms, gauge.reweighted(gains, weights))
        trial = Point(extras.in_form(gauge, atoms), point.free)
        promised, rise = float(worth @ weights), problem.value(trial) - evaluation.value
        if rise <= SUMMED * abs(evaluation.value) - 0.1 * promised:
            return trial
        if promised <= SUMMED * abs(evaluation.value):
            return trial
        weights = weights * max(promised / (2 * (promised + rise)), 0.02)
    return point


def drop_dead_atoms(evaluation: Evaluation) -> Evaluation:
    """Remove the atoms whose own Newton step would take their weight below zero."""
    problem, point, gauge = evaluation.problem, evaluation.point, evaluation.problem.program.gauge
    losses, weights = evaluation.price - evaluation.alignment, point.atoms.s
    if not (dead := losses > 0).any():
        return evaluation
    curvature = atom_curvature(evaluation, gauge.reweighted(point.atoms, 1.0 * dead))
    dead[dead] = weights[dead] * curvature <= losses[dead]
    dead &= ~extras.is_needed(gauge, point.atoms)
    for _ in range(3):
        if not dead.any():
            break
        atoms = gauge.reweighted(point.atoms, np.where(dead, 0.0, weights))
        atoms = extras.in_form(gauge, atoms)
        trial = problem.evaluate(Point(atoms, point.free))
        if trial.value <= evaluation.value + SUMMED * abs(evaluation.value):
            return trial
        dead &= weights < np.median(weights[dead])
    return evaluation
