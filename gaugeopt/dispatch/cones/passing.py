"""Passing a problem on through CVXPY. The checker can judge the answer if all rows are linear."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.dispatch.cones.compiling import Source, with_finite_rows
from gaugeopt.dispatch.cones.forms import Answer
from gaugeopt.dispatch.cones.judging import Judge, Proposal
from gaugeopt.dispatch.cones.solvers import Iterate
from gaugeopt.dispatch.estimates import ConeCosts
from gaugeopt.dispatch.outcome import Outcome, without_point
from gaugeopt.dispatch.vocabulary import settings_for
from gaugeopt.kernels.threads import serial_blas
from gaugeopt.options import Options
from gaugeopt.result import Result
from reductions import memory
from reductions.adapter.chains import Compiled, wrapped_solver
from reductions.adapter.outcomes import WITH_POINT, WITHOUT_SOLUTION
from reductions.adapter.state import solved_by_cvxpy
from reductions.arrays import Array
from reductions.deadline import OutOfTime

_FEW_ROWS = 1_500
"""With so few variables and rows as written, any factor is small."""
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
        if name == cp.OSQP and not _can_factorise(source, compiled, deadline):
            message = "OSQP could not factorise the problem within the time limit."
            return without_point("user_limit", source.sense, "osqp", message)
        is_warm = bool(options.warm_start)
        solution, has_point, vectors = compiled.solved(
            is_warm, bool(options.verbose), settings(name)
        )
        if vectors and solution.status == "optimal" and not options.mode:
            outcome = _judged(
                source, _Linear(compiled, source.answer(solution), *vectors), options, started, name
            )
            count = solution.attr.get("num_iters") or 0
            return replace(outcome, result=replace(outcome.result, iterations=count), state=None)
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
    is_limited = options.settings or options.max_iters or time.perf_counter() >= deadline
    stalled = status not in ("optimal", "infeasible", "unbounded") and not is_limited
    if solution.status not in WITH_POINT or not has_point:
        outcome = without_point(status, source.sense, name, message)
        return replace(
            outcome, result=replace(outcome.result, evidence="solver"), duals=duals, stalled=stalled
        )
    value = source.value(solution.primal_vars, solution.opt_val)
    own = {variable.id for variable in source.problem.variables()}
    values = {key: found for key, found in solution.primal_vars.items() if key in own}
    result = Result(
        *(status, value, None, math.inf, math.inf, False, name),
        *(max(solution.attr.get("num_iters") or 0, 0), 0.0, (), message, values),
    )
    return Outcome(replace(result, evidence="solver"), duals, stalled=stalled)


def _can_factorise(source: Source, compiled: Compiled, deadline: float) -> bool:
    """OSQP's set-up heeds no limit. Refuse one that cannot fit, and test if it can end in time."""
    if source.size.rows <= _FEW_ROWS:
        return True
    P, c, constant, A, b, zero, _ = compiled.linear_rows
    program = ConeProgram(P, c, constant, A, b, Cones(zero, len(b) - zero))
    cost = ConeCosts.of(program, source.size.bytes, deadline < math.inf).analysed(cp.SCS)
    memory.require(cost.bytes, "OSQP's factorisation")
    return cost.serial <= max(deadline - time.perf_counter(), 1.0)


class _Linear:
    """A solver's program with its variables' bounds as rows, and its answer to that."""

    def __init__(self, compiled: Compiled, answer: Answer, x: Array, y: Array) -> None:
        P, c, constant, A, b, zero, bounds = compiled.linear_rows
        P = sp.csr_array(P) if P is not None and P.count_nonzero() else None
        slopes = c + A.T @ y + (0.0 if P is None else P @ x)
        for sign, bound in zip((-1.0, 1.0), bounds, strict=True):
            if bound is not None:
                A = sp.vstack([A, sign * sp.eye_array(len(x))], format="csr")
                b, y = np.append(b, sign * bound), np.append(y, np.maximum(-sign * slopes, 0.0))
        A, b, cones, is_kept = with_finite_rows(A, b, Cones(zero, len(b) - zero))
        A.eliminate_zeros()
        y = y[is_kept] if is_kept.any() else np.zeros(1)
        self.program = ConeProgram(P, c, constant, A, b, cones)
        self.iterate, self._answer = Iterate("optimal", x, y, b - A @ x, 0, True), answer

    def answer(self, x: Array, y: Array) -> Answer:
        return self._answer

    def duals(self, y: Array, is_farkas: bool) -> dict[int, Any]:
        return self._answer.duals

    def without(self, answer: Answer, is_faint: Array) -> Answer:
        return answer


def _judged(source: Source, form: _Linear, options: Options, started: float, name: str) -> Outcome:
    with np.errstate(all="ignore"), serial_blas():
        outcome = Judge(source, form, options, started).point(Proposal(form.iterate, None), name)
    return replace(outcome, stalled=not outcome.is_settled, proof=None)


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
