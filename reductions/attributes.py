"""Making a variable's declared sign, bounds and cone hold exactly, as CVXPY does."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reductions.arrays import MAX_DENSE_ENTRIES, Array, dense
from reductions.audit.evaluation import Evaluator
from reductions.audit.feasibility import Feasibility
from reductions.lowrank import LowRank
from reductions.missing import without_missing_data
from reductions.rounding import SUMMED
from reductions.writeback import holding, stored_value


@dataclass(frozen=True, eq=False)
class Projection:
    """The variables that moved, the objective there, and whether the constraints still hold."""

    values: dict[int, Array]
    value: float
    is_feasible: bool


def _clipped(variable: Any, value: Array) -> Array:
    low, high = variable.attributes["bounds"] or (-np.inf, np.inf)
    low, high = (dense(getattr(side, "value", side)) for side in (low, high))
    low = np.maximum(low, 0.0) if variable.is_nonneg() else low
    return np.asarray(np.clip(value, low, np.minimum(high, 0.0) if variable.is_nonpos() else high))


def _is_in_cone(variable: Any, value: Any) -> bool:
    """Test for factors that are in the variable's cone by their form."""
    sign = 1.0 if variable.attributes["PSD"] else -1.0
    return isinstance(value, LowRank) and np.array_equal(value.U, sign * value.V)


def _semidefinite(variable: Any, value: Array) -> Array:
    """Return the nearest value in a PSD or NSD variable's cone."""
    signed = value if variable.attributes["PSD"] else -value
    levels = np.linalg.eigvalsh(signed)
    if (levels[..., 0] >= -SUMMED * levels[..., -1]).all():
        return value
    levels, vectors = np.linalg.eigh(signed)
    nearest = (vectors * np.maximum(levels, 0.0)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    nearest = (nearest + nearest.conj().swapaxes(-1, -2)) / 2
    return np.asarray(nearest if variable.attributes["PSD"] else -nearest)


def projected(problem: Any, values: Mapping[int, Any], tol: float) -> Projection | None:
    """Clip variables to their signs, bounds and cones. Return None if none needs it."""
    moved = {}
    for variable in problem.variables():
        is_limited = variable.is_nonneg() or variable.is_nonpos() or variable.attributes["bounds"]
        is_cone = variable.attributes["PSD"] or variable.attributes["NSD"]
        is_cone = is_cone and not _is_in_cone(variable, values[variable.id])
        if (is_limited or is_cone) and variable.size <= MAX_DENSE_ENTRIES:
            value = stored_value(variable, values[variable.id])
            clipped = _semidefinite(variable, value) if is_cone else _clipped(variable, value)
            if not np.array_equal(clipped, value):
                moved[variable.id] = clipped
    if not moved or any(v.size > MAX_DENSE_ENTRIES for v in problem.variables()):
        return None
    point = {**values, **moved}
    with holding(problem, point):
        value = float(np.ravel(without_missing_data(problem).objective.value)[0].real)
    rows = Feasibility(problem, Evaluator(point, may_sample=False), tol)
    touched = (c for c in problem.constraints if moved.keys() & {v.id for v in c.variables()})
    return Projection(moved, value, not any(map(rows.fault, touched)))
