"""The structured route: a model goes to our own solvers. Importing this loads the kernels."""

import math
import warnings
from dataclasses import replace
from typing import Any

from gaugeopt.certificates.gap import relative_gap
from gaugeopt.dispatch.auditing import unconfirmed
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome, without_point
from gaugeopt.kernels.threads import serial_blas
from gaugeopt.options import Options
from gaugeopt.program.lowering import lower, solution_of
from gaugeopt.result import Result
from gaugeopt.solvers.control.monitor import INTERRUPTED
from gaugeopt.solvers.engine import Engine, Run
from gaugeopt.solvers.starts import WarmStart
from reductions.attributes import projected
from reductions.connectivity import disconnection
from reductions.deadline import OutOfTime
from reductions.reduction import Reduction
from reductions.views import ViewAtoms

_TIGHTENINGS = (1.0, 0.1, 0.01)
"""Shares of the tolerance to solve to, until projecting onto the attributes keeps the gap."""


def solve_structured(reduction: Reduction, options: Options, state: Any, started: float) -> Outcome:
    """Solve a recognised problem, and map the best point back to the user's variables."""
    start = state if isinstance(state, WarmStart) else None
    first = _solve(reduction, options, start, started)
    try:
        return _within_attributes(reduction, options, first, started)
    except OutOfTime:
        return unconfirmed(first)


def _within_attributes(
    reduction: Reduction, options: Options, first: Outcome, started: float
) -> Outcome:
    """Project an outcome onto the variables' attributes, and solve on if that costs the gap."""
    outcome = first
    for share in _TIGHTENINGS:
        if share < 1:
            tighter = replace(options, tol=share * options.tol)
            outcome = _solve(reduction, tighter, outcome.state, started)
        result = outcome.result
        if not result.certified:
            break
        moved = projected(reduction.problem, result._values, options.tol)
        if moved is None:
            return outcome
        if moved.is_feasible:
            sense, slack = reduction.model.sense, result.gap * abs(result.value)
            lower_end = (
                sense * result.value - slack if result.bound is None else sense * result.bound
            )
            gap = max(result.gap, relative_gap(sense * moved.value, lower_end, 0.0, 0.0))
            if gap <= options.tol:
                result = replace(result, value=moved.value, gap=gap)
                return replace(outcome, result=result, projected=moved.values)
    return _in_cones(reduction.problem, first, options.tol)


def _in_cones(problem: Any, outcome: Outcome, tol: float) -> Outcome:
    """Keep PSD variables PSD at any status. The audit then judges a certified value there."""
    result = outcome.result
    has_cone = any(v.attributes["PSD"] or v.attributes["NSD"] for v in problem.variables())
    moved = projected(problem, result._values, tol) if has_cone and result._values else None
    if moved is None:
        return outcome
    result = result if result.certified else replace(result, value=moved.value)
    return replace(outcome, result=result, projected=moved.values)


def _solve(
    reduction: Reduction, options: Options, start: WarmStart | None, started: float
) -> Outcome:
    model = reduction.model
    if model.contradiction:
        outcome = without_point("infeasible", model.sense, "gcg", model.contradiction)
        return replace(outcome, duals=reduction.contradiction_duals)
    with serial_blas():
        log = Log(options.verbose)
        engine = Engine(options, started, log.progress, lambda: reduction.constraints_only, log.say)
        return outcome_of(reduction, engine.run(lower(model), start))


def outcome_of(reduction: Reduction, run: Run) -> Outcome:
    """Return a finished solve in the user's own variables, sense and constraints."""
    sense, ending, best = reduction.model.sense, run.ending, run.best
    if best is None or ending.status in ("infeasible", "unbounded"):
        cause = disconnection(reduction.model) if ending.status == "unbounded" else None
        if cause:
            warnings.warn(f"The problem is unbounded. {cause}", stacklevel=2)
        message = cause or ending.message
        outcome = without_point(ending.status, sense, run.algorithm, message, run.history)
        return replace(outcome, duals=ending.farkas)
    start = best.warm_start(run.program)
    duals = best.all_duals(run.program) if reduction.reads_duals else best.duals
    answer = reduction.invert(solution_of(run.program, best.point, duals, best.gauge_duals))
    result = Result(
        status=ending.status,
        value=sense * best.value,
        bound=sense * best.bound if best.bound > -math.inf else None,
        gap=best.gap,
        residual=best.residual,
        certified=ending.status == "optimal",
        algorithm=run.algorithm,
        iterations=len(run.history) - 1,
        solve_time=0.0,
        history=run.history,
        message=ending.message,
        _values=answer.values,
        _start=replace(start, multipliers=None),
        _views=start.value if isinstance(start.value, ViewAtoms) else None,
    )
    return Outcome(result, answer.duals, start, ending.stalled, ending is INTERRUPTED)
