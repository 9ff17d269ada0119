"""The conic route: CVXPY's canonicalisation, then SCS, then a check that ignores the data's scale.

SCS mixes absolute and relative tolerances, so on small numbers it can stop far from the optimum.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from gaugeopt.certificates.gap import relative_gap
from gaugeopt.dispatch.outcome import Outcome, without_point
from gaugeopt.options import Options
from gaugeopt.result import Result
from reductions.arrays import Array, dense
from reductions.errors import UnsupportedProblem
from reductions.inspection import multiview_atoms
from reductions.lowrank import factorise
from reductions.missing import without_missing_data
from reductions.views import ViewAtoms
from reductions.writeback import holding

_HEADROOM = 0.1
"""SCS is asked for this share of the tolerance, since its residuals are in the cone program."""
_ROUNDS, _TIGHTENING = 4, 0.02
"""How often SCS is resumed when its answer fails the check, and by what its tolerances shrink."""
_DEFAULT_MAX_ITERS = 100_000
_ZERO_SIZE = 1e3
"""SCS resolves a zero optimum less finely than the structured solvers do, by this factor."""
_CANCELLATION = 10.0
"""SCS keeps the signed sum of priced residuals near zero even when it is far from optimal."""
_SOLVED, _INTERRUPTED = 1, -5
_AUTO = 'Use algorithm="auto", which lets CVXPY choose a solver.'


@dataclass(frozen=True, eq=False)
class ConicState:
    """SCS's last iterate, to start from."""

    iterate: dict[str, Any]


def solve_conic(
    problem: Any, options: Options, start: ConicState | None, started: float, cap: int | None = None
) -> Outcome:
    """Solve with SCS, or with CVXPY's own choice if SCS cannot take the problem.

    After ``cap`` iterations the outcome counts as stalled.
    """
    clean = without_missing_data(problem)
    settings = {"ignore_dpp": bool(clean.parameters()) and not clean.is_dpp()}
    try:
        canonical = clean.get_problem_data(cp.SCS, **settings)
    except cp.SolverError:
        if options.algorithm == "scs" and clean.is_mixed_integer():
            raise UnsupportedProblem("SCS cannot take integer variables", remedy=_AUTO) from None
        outcome = _solve_by_default(clean, options, settings)
    else:
        outcome = _solve_by_scs(clean, canonical, options, start, started, cap)
    outcome = replace(outcome, result=_with_views(clean, outcome.result, options.tol))
    pairs = zip(problem.constraints, clean.constraints, strict=True)
    return replace(outcome, duals={own.id: outcome.duals.get(copy.id) for own, copy in pairs})


def _with_views(problem: Any, result: Result, tol: float) -> Result:
    atoms = multiview_atoms(problem)
    if len(atoms) != 1 or not result._values:
        return result
    with holding(problem, result._values):
        matrix = factorise(dense(atoms[0].args[0].value), tol * _HEADROOM)
    found = atoms[0].views.balanced(matrix.U * matrix.s, matrix.V)
    return replace(result, _views=ViewAtoms(found.U, found.s, found.V, atoms[0].views))


def _sense(problem: Any) -> int:
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def _value(problem: Any, solution: Any) -> float:
    """Return the objective at the point, or the solver's value just outside the domain."""
    with holding(problem, solution.primal_vars), np.errstate(all="ignore"):
        value = float(np.ravel(problem.objective.value)[0].real)
    return value if math.isfinite(value) else float(solution.opt_val)


def _largest(*vectors: Array) -> float:
    return max(float(np.abs(v).max(where=np.isfinite(v), initial=0.0)) for v in vectors)


def _solve_by_scs(
    problem: Any,
    canonical: Any,
    options: Options,
    start: ConicState | None,
    started: float,
    cap: int | None,
) -> Outcome:
    data, chain, inverse = canonical
    sizes = [size for size in (_largest(data["b"]), _largest(data["c"])) if size]
    relative = _HEADROOM * options.tol
    absolute = relative * min(1.0, *sizes, math.prod(sizes))
    fits = (
        start
        and start.iterate["y"].shape == data["b"].shape
        and start.iterate["x"].shape == data["c"].shape
    )
    cache = {cp.SCS: start.iterate} if start and fits else {}
    limit = options.max_iters if options.max_iters is not None else cap or _DEFAULT_MAX_ITERS
    deadline, used, best = started + (options.time_limit or math.inf), 0, None
    for _ in range(_ROUNDS):
        settings = {"eps_rel": relative, "eps_abs": absolute, "max_iters": max(limit - used, 1)}
        if deadline < math.inf:
            settings["time_limit_secs"] = max(deadline - time.perf_counter(), 1e-6)
        raw = chain.solver.solve_via_data(data, True, options.verbose, settings, cache)
        if raw["info"]["status_val"] == _INTERRUPTED:
            raise KeyboardInterrupt
        used += raw["info"]["iter"]
        outcome = _checked(problem, data, raw, chain.invert(raw, inverse), options.tol)
        if best is None or _error(outcome.result) <= _error(best.result):
            best = outcome
        if outcome.result.certified or raw["info"]["status_val"] != _SOLVED or used >= limit:
            break
        relative, absolute = relative * _TIGHTENING, absolute * _TIGHTENING**2
    assert best
    result = replace(best.result, iterations=used)
    if result.status not in ("optimal", "infeasible", "unbounded"):
        if time.perf_counter() >= deadline or (options.max_iters is not None and used >= limit):
            return replace(
                best, result=replace(result, status="user_limit", message="SCS reached a limit.")
            )
        best = replace(best, stalled=True)
    return replace(best, result=result)


def _error(result: Result) -> float:
    return max(result.gap, result.residual)


def _worth(prices: Array, errors: Array) -> float:
    """Return how far residuals may move the objective, trusting only so much cancellation."""
    return max(abs(float(prices @ errors)), float(np.abs(prices) @ np.abs(errors)) / _CANCELLATION)


def _checked(problem: Any, data: Any, raw: Any, solution: Any, tol: float) -> Outcome:
    """Recompute the residuals and the gap, each relative to its own terms."""
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return without_point(
            solution.status, _sense(problem), "scs", f"SCS says: {raw['info']['status']}."
        )
    A, b, c, x, y, s = data["A"], data["b"], data["c"], raw["x"], raw["y"], raw["s"]
    Px = data["P"] @ x if "P" in data else np.zeros(len(x))
    miss, imbalance = np.where(np.isfinite(b), A @ x + s - b, 0.0), Px + A.T @ y + c
    residual = _largest(miss) / (_largest(A @ x, s, b) or 1.0)
    reach = _largest(x, b)
    pull = max(_largest(c), _largest(data["P"].data) * reach if "P" in data else 0.0)
    dual_residual = (
        _largest(imbalance) / max(_largest(Px, abs(A.T) @ abs(y), c), 1e-6 * pull) if pull else 0.0
    )
    value = _value(problem, solution)
    sense, doubt = _sense(problem), _worth(y, miss)
    lower = sense * solution.opt_val - (raw["info"]["pobj"] - raw["info"]["dobj"])
    gap = relative_gap(
        sense * value, lower - _worth(x, imbalance), doubt, _ZERO_SIZE * pull * reach
    )
    gap = max(gap, dual_residual) if pull else 0.0
    certified = max(gap, residual) <= tol
    message = "within the tolerance." if certified else "not within the tolerance."
    result = Result(
        *("optimal" if certified else "optimal_inaccurate", value, None, gap, residual, certified),
        *("scs", 0, 0.0, (), f"SCS's residuals and gap are {message}", solution.primal_vars),
    )
    return Outcome(result, solution.dual_vars, ConicState(raw), dual_objective=sense * lower)


def _solve_by_default(problem: Any, options: Options, settings: dict[str, Any]) -> Outcome:
    data, chain, inverse = problem.get_problem_data(None, solver_opts={}, **settings)
    solution = chain.invert(
        chain.solve_via_data(problem, data, False, options.verbose, {}), inverse
    )
    name = chain.solver.name().lower()
    message = f"SCS cannot take this problem. The status is that of {name}, which CVXPY chose."
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        return without_point(solution.status, _sense(problem), name, message)
    value = _value(problem, solution)
    result = Result(
        *(solution.status, value, None, math.inf, math.inf, False),
        *(name, solution.attr.get("num_iters") or 0, 0.0, (), message, solution.primal_vars),
    )
    return Outcome(result, solution.dual_vars)
