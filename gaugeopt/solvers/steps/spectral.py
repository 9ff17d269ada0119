"""The dense spectral step, which finds all atoms at once when the rank is high."""

import numpy as np

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.nuclear import NuclearGauge
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from reductions import memory
from reductions.arrays import dense

_HIGH_RANK = 0.08
"""The share of the smaller dimension from which growing block by block costs more than an SVD."""
_MIN_RANK = 16
_EVEN = 0.3
"""The least ratio of mean to largest curvature at which one step length suits every entry."""
_MAX_ENTRIES, _BYTES_PER_ENTRY = 30_000_000, 100
_HALVINGS = 3


def spectral_step(evaluation: Evaluation) -> tuple[Point, bool] | None:
    """Take a proximal gradient step on the dense matrix, if the rank and the data call for it.

    Also returns whether the step was exact, as it is when every entry has the same curvature.
    """
    problem, point, gauge = evaluation.problem, evaluation.point, evaluation.problem.program.gauge
    if not isinstance(gauge, NuclearGauge | ConeGauge) or point.rank < max(
        _MIN_RANK, _HIGH_RANK * min(gauge.shape)
    ):
        return None
    size, rows = gauge.shape[0] * gauge.shape[1], sum(len(term.offset) for term in problem.terms)
    if (
        evaluation.remote
        or size > _MAX_ENTRIES
        or not memory.fits(_BYTES_PER_ENTRY * size)
        or (rows < _EVEN * size and not problem.cost.ridge)
    ):
        return None
    X = dense(point.atoms)
    (curvature,) = evaluation.curvature(Dense(X))
    if not curvature.mean() > _EVEN * curvature.max():
        return None
    gradient, step = formed(evaluation.gradient), 1 / curvature.max()
    for _ in range(_HALVINGS):
        found = gauge.thresholded(X - step * gradient, step * evaluation.price)
        atoms = found if problem.program.fixed_size is None else gauge.adopt(found)
        if (
            atoms is not None
            and problem.value(trial := Point(atoms, point.free)) < evaluation.value
        ):
            return trial, not point.free.size and _is_stationary(problem.evaluate(trial))
        step /= 2
    return None


def _is_stationary(evaluation: Evaluation) -> bool:
    return bool(np.allclose(evaluation.alignment, evaluation.price, rtol=1e-10, atol=0))
