"""Making a variable's declared sign and bounds hold exactly, as CVXPY does after any solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from cvxpy.constraints import PSD

from reductions.arrays import MAX_DENSE_ENTRIES, Array, dense
from reductions.audit.evaluation import Evaluator
from reductions.audit.feasibility import Feasibility
from reductions.missing import without_missing_data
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


def projected(problem: Any, values: Mapping[int, Any], tol: float) -> Projection | None:
    """Clip variables to their signs and bounds. Return None if none needs it."""
    moved = {}
    for variable in problem.variables():
        is_limited = variable.is_nonneg() or variable.is_nonpos() or variable.attributes["bounds"]
        if is_limited and variable.size <= MAX_DENSE_ENTRIES:
            value = stored_value(variable, values[variable.id])
            if not np.array_equal(clipped := _clipped(variable, value), value):
                moved[variable.id] = clipped
    if not moved or any(v.size > MAX_DENSE_ENTRIES for v in problem.variables()):
        return None
    point = {**values, **moved}
    with holding(problem, point):
        value = float(np.ravel(without_missing_data(problem).objective.value)[0])
    rows = Feasibility(problem, Evaluator(point, may_sample=False), tol)
    touched = (
        c
        for c in problem.constraints
        if not isinstance(c, PSD) and moved.keys() & {v.id for v in c.variables()}
    )
    return Projection(moved, value, not any(map(rows.fault, touched)))
