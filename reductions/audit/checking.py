"""Comparing what a solver claims with the user's own problem at the returned point."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from reductions.audit import algebra
from reductions.audit.evaluation import Evaluator
from reductions.audit.feasibility import Feasibility, implied_constraints, worst_first
from reductions.audit.margins import Margins, scaled
from reductions.audit.values import Factored, OutOfReach, Value, formed
from reductions.errors import printable, quote
from reductions.rounding import SUMMED

_OBJECTIVE_SHARE = 0.1
"""The share of the tolerance by which two evaluations of one objective may differ."""
_ROW_FACTOR = 4.0
"""Solvers size a row in their own units, so it may miss by this many times the tolerance."""
_FACTOR_ROUNDING = 1e-7
"""The same for factors, whose squares are summed through Gram matrices at half the digits."""
_DEVIATIONS = 4.0
"""A sampled sum within this many standard errors passes. Any other is added up in full."""
_MAX_CONSTRAINTS, _WORST = 128, 32
"""Of more constraints of one type and shape, a sample and the worst are judged, at 0.2 ms each."""


@dataclass(frozen=True)
class Mismatch:
    """What is wrong, in words, and the user's objective if it could be evaluated."""

    description: str
    value: float | None


def audit(problem: Any, point: Mapping[int, Any], claimed: float, tol: float) -> Mismatch | None:
    """Check that a point is feasible and has the claimed objective value.

    Parameters
    ----------
    problem : cvxpy.Problem
        Neither it nor its variables are changed.
    point : mapping
        By variable id, an array, a sparse array or a `LowRank`.
    claimed : float
    tol : float
        The relative tolerance of the solve.

    Returns
    -------
    Mismatch or None
        A mismatch never rests on a sampled sum. A part that only a solver could evaluate passes.
    """
    with np.errstate(all="ignore"):
        screen = Evaluator(point, may_sample=True)
        fault = next(_faults(problem, screen, claimed, tol), None)
        if fault is None:
            return None
        if screen.sums.errors:
            screen = Evaluator(point, may_sample=False)
            fault = next(_faults(problem, screen, claimed, tol), None)
        value = _objective(problem, screen)
    return Mismatch(fault, None if screen.is_understated else value) if fault else None


def objective_at(problem: Any, point: Mapping[int, Any]) -> float | None:
    """Return the objective at a point, or None if it is not known to be a number there."""
    with np.errstate(all="ignore"):
        value = _objective(problem, evaluator := Evaluator(point, may_sample=False))
    return None if evaluator.is_understated else value


def _faults(problem: Any, evaluator: Evaluator, claimed: float, tol: float) -> Iterator[str]:
    for variable in problem.variables():
        with contextlib.suppress(OutOfReach):
            if not _is_finite(evaluator.value(variable)):
                yield f"the variable {printable(variable.name())} is not finite"
    with contextlib.suppress(OutOfReach):
        yield from _objective_faults(problem, evaluator, claimed, tol)
    limited = [variable for variable in problem.variables() if variable.num_attributes]
    if not (limited or problem.constraints):
        return
    parts = [(c, None) for c in _some_constraints(problem.constraints, evaluator)]
    for variable in _some(limited):
        implied = implied_constraints(variable, evaluator.point.get(variable.id))
        parts += [(constraint, variable) for constraint in implied]
    feasibility = Feasibility(problem, evaluator, _ROW_FACTOR * tol)
    for constraint, owner in parts:
        if fault := feasibility.fault(constraint):
            declared = "" if owner is None else f", which {printable(owner.name())} declares,"
            yield f"the constraint {quote(constraint)}{declared} {fault}"
    for variable in limited:
        is_discrete = variable.attributes["integer"] or variable.attributes["boolean"]
        if is_discrete and not feasibility.is_integral(variable):
            yield f"the variable {printable(variable.name())} is not integral"


def _is_finite(value: Value) -> bool:
    parts = (value.left, value.right) if isinstance(value, Factored) else (formed(value),)
    return all(np.isfinite(part.sum()) for part in parts)


def _some(parts: list[Any]) -> list[Any]:
    if len(parts) <= _MAX_CONSTRAINTS:
        return parts
    return [parts[k] for k in np.random.default_rng(0).permutation(len(parts))[:_MAX_CONSTRAINTS]]


def _some_constraints(constraints: list[Any], evaluator: Evaluator) -> Iterator[Any]:
    kinds: dict[Any, list[Any]] = defaultdict(list)
    for constraint in constraints:
        kinds[type(constraint), constraint.args[0].shape, constraint.args[-1].shape].append(
            constraint
        )
    for kind in kinds.values():
        if len(kind) > _MAX_CONSTRAINTS:
            yield from worst_first(kind, evaluator)[:_WORST]
        yield from _some(kind)


def _objective(problem: Any, evaluator: Evaluator) -> float | None:
    """Return the objective, or None if it is out of reach or the point is outside its domain."""
    try:
        value = float(formed(evaluator.value(problem.objective.args[0])).item().real)
    except OutOfReach:
        return None
    return value if math.isfinite(value) else None


def _objective_faults(
    problem: Any, evaluator: Evaluator, claimed: float, tol: float
) -> Iterator[str]:
    value, root = _objective(problem, evaluator), problem.objective.args[0]
    if value is None:
        return
    excess = value - claimed if isinstance(problem.objective, cp.Minimize) else claimed - value
    miss = max(excess, 0.0) if evaluator.is_understated else abs(excess)
    allowed = _OBJECTIVE_SHARE * tol * abs(value) + _DEVIATIONS * evaluator.standard_error(root)
    if miss <= allowed:
        return

    if evaluator.sums.errors or not miss <= allowed + _rounding(evaluator, root, value):
        yield f"the objective {quote(root)} is {value:.10g}, and not {claimed:.10g}"


def _rounding(evaluator: Evaluator, root: Any, value: float) -> float:
    """Return how far two correct evaluations of the objective may differ."""

    def moved(factor_share: float) -> float:
        def of_variable(variable: Any) -> Value:
            held = evaluator.value(variable)
            share = factor_share if isinstance(held, Factored) and held.rank else SUMMED
            return scaled(algebra.absolute(held), share)

        return float(formed(Margins(evaluator, SUMMED, of_variable).of(root)).item().real)

    # Only the second-order part of the coarse movement is what a Gram matrix loses.
    coarse = moved(_FACTOR_ROUNDING)
    return moved(SUMMED) + (coarse**2 / abs(value) if coarse < abs(value) else coarse)
