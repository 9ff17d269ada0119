"""The last step of a solve: the user's own problem is evaluated at the returned point."""

import math
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from gaugeopt.certificates.gap import relative_gap
from gaugeopt.dispatch.outcome import UNANSWERED, Outcome
from gaugeopt.options import Options
from reductions.audit.checking import audit, objective_at
from reductions.deadline import OutOfTime
from reductions.lowrank import LowRank
from reductions.rounding import RECOMPUTED


def audited(problem: Any, outcome: Outcome, options: Options) -> Outcome:
    """Return the outcome, with its certificate withdrawn if the problem contradicts it.

    Only the status "optimal" is checked. A withdrawn outcome counts as stalled, so that another
    route may take over. Only an answer that gaugeopt had certified is reported as its fault.
    """
    result = outcome.result
    if result.status != "optimal":
        return outcome
    point = {**result._values, **outcome.projected}
    try:
        mismatch = audit(problem, point, result.value, options.tol)
    except OutOfTime:
        result = replace(
            result, status="user_limit", certified=False, evidence="none", message=UNANSWERED
        )
        return replace(outcome, result=result, stalled=False)
    if mismatch is None:
        return outcome
    message = (
        f"The answer of {result.algorithm} failed the audit: at the returned point, "
        f"{mismatch.description}. "
    )
    if result.certified:
        message += "This is gaugeopt's own fault, and not the model's. Please report it."
        warnings.warn(message, stacklevel=2)
    else:
        message += "Tighten that solver's tolerances, or rescale the data."
    withdrawn = replace(
        result,
        status="optimal_inaccurate",
        value=result.value if mismatch.value is None else mismatch.value,
        bound=None,
        gap=math.inf,
        certified=False,
        evidence="none",
        message=message,
    )
    return replace(outcome, result=withdrawn, stalled=True)


def no_worse_than_zero(problem: Any, outcome: Outcome, options: Options) -> Outcome:
    """Return zero, where every solver starts, if it is feasible and a limit left nothing better."""
    result, sense = outcome.result, 1 if isinstance(problem.objective, cp.Minimize) else -1
    is_limited = options.time_limit or options.max_iters is not None
    if not (result._values or outcome.is_conic) or not is_limited:
        return outcome
    zeros = {key: _zero_like(value) for key, value in result._values.items()}
    zeros = zeros or {own.id: np.zeros(own.shape) for own in problem.variables()}
    value = objective_at(problem, zeros)
    if (
        value is None
        or sense * (result.value - value) <= RECOMPUTED * abs(value)
        or audit(problem, zeros, value, options.tol)
    ):
        return outcome
    gap = (
        math.inf
        if result.bound is None
        else relative_gap(sense * value, sense * result.bound, 0, 0)
    )
    result = replace(result, value=value, gap=gap, residual=0.0, _values=zeros, _views=None)
    return replace(outcome, result=result, projected={})


def _zero_like(value: Any) -> Any:
    if isinstance(value, LowRank):
        return LowRank(value.U[:, :0], value.s[:0], value.V[:, :0])
    return 0 * value
