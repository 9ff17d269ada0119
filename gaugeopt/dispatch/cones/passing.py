"""Passing a problem on to a solver whose answer cannot be rechecked here."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.cones.compiling import Source
from gaugeopt.dispatch.outcome import Outcome, without_point
from gaugeopt.dispatch.vocabulary import settings_for
from gaugeopt.options import Options
from gaugeopt.result import Result
from reductions.adapter.chains import wrapped_solver
from reductions.adapter.outcomes import WITH_POINT, WITHOUT_SOLUTION
from reductions.adapter.state import solved_by_cvxpy
from reductions.deadline import OutOfTime

_LEAST_SECONDS = 1e-3
"""A time limit that has passed. Some solvers refuse zero, and some count in milliseconds."""


def pass_on(source: Source, options: Options, started: float) -> Outcome:
    """Solve with the solver that the user named, or else with CVXPY's choice."""
    deadline = started + (options.time_limit or math.inf)

    def settings(name: str) -> dict[str, Any]:
        return settings_for(name, options, max(deadline - time.perf_counter(), _LEAST_SECONDS))

    if options.mode in (None, "gp"):
        compiled = source.compiled(options.solver, options, dict(options.settings))
        name = compiled.solver_name
        solution, has_point = compiled.solved(bool(options.verbose), settings(name))
    else:
        name, has_point = str(options.solver or "cvxpy"), True
        solver, given = options.solver, settings(name)
        if options.mode == "qcp":
            given = dict(options.settings)
            given |= {"max_iters": options.max_iters} if options.max_iters else {}
            solver = _timed(source, options, deadline) if options.time_limit else solver
        given |= dict.fromkeys(str(options.mode).split(), True)
        try:
            solution = solved_by_cvxpy(
                source.clean, solver=solver, verbose=bool(options.verbose), **given
            )
        except OutOfTime:
            return without_point(
                "user_limit", 1, name.lower(), "The time limit ended the bisection."
            )
    status, name = solution.status, name.lower()
    message = f"No bound is proved: the status is {name}'s own, and was not rechecked."
    if status not in ("optimal", *WITHOUT_SOLUTION) and time.perf_counter() >= deadline:
        status, message = "user_limit", f"{name} reached the time limit. No bound is proved."
    duals = source.duals(solution.dual_vars)
    if solution.status not in WITH_POINT or not has_point:
        outcome = without_point(status, source.sense, name, message)
        return replace(outcome, result=replace(outcome.result, evidence="solver"), duals=duals)
    value = source.value(solution.primal_vars, solution.opt_val)
    own = {variable.id for variable in source.problem.variables()}
    values = {key: found for key, found in solution.primal_vars.items() if key in own}
    result = Result(
        *(status, value, None, math.inf, math.inf, False, name),
        *(solution.attr.get("num_iters") or 0, 0.0, (), message, values),
    )
    return Outcome(replace(result, evidence="solver"), duals)


def _timed(source: Source, options: Options, deadline: float) -> Any:
    """Return a solver that keeps the deadline itself, since bisection passes no settings."""
    name = options.solver or (cp.HIGHS if source.clean.is_mixed_integer() else cp.CLARABEL)

    def timed(run: Callable[[dict[str, Any]], Any]) -> Any:
        seconds = max(deadline - time.perf_counter(), _LEAST_SECONDS)
        raw = run(settings_for(name, Options(), seconds))
        if time.perf_counter() >= deadline:
            raise OutOfTime
        return raw

    return wrapped_solver(name, timed)
