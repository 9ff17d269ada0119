"""`check`: confirming a result's certificate without solving."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from gaugeopt.checker.claims import Unreadable
from gaugeopt.dispatch.attempts import STAIRCASE
from gaugeopt.dispatch.defaults import plain_cvxpy
from gaugeopt.dispatch.rechecking.cones import recheck_cones
from gaugeopt.dispatch.rechecking.saved import ROUGH, Finding, Saved, Unconfirmed, are_near
from gaugeopt.dispatch.rechecking.written import recheck_written
from gaugeopt.kernels.threads import serial_blas
from gaugeopt.options import Options
from gaugeopt.result import Result
from reductions.adapter.outcomes import DCPError, SolverError
from reductions.attributes import projected
from reductions.audit.checking import audit
from reductions.errors import UnsupportedProblem
from reductions.inspection import footprint, is_discrete
from reductions.reduction import require_dcp

_PATIENCE = 10.0
"""Seconds for one repair. A solve leaves its vectors exact, or a step or two from that."""
_PROVED = {
    "optimal": "A bound and a feasible point are proved, and the gap is within the tolerance.",
    "infeasible": "The dual values prove that no point meets the constraints.",
}


@dataclass(frozen=True)
class Confirmation:
    """What `check` has worked out from a point and its multipliers. It is true if ``confirmed``.

    Attributes
    ----------
    confirmed : bool
        Whether the status is proved, and the result claims nothing that differs from it.
    status : str
        "optimal" or "infeasible" if confirmed, and otherwise "unknown".
    value : float
        The objective at the point, or NaN if the check ended before that.
    bound : float or None
        A proved bound on the optimum. It holds even if the result is not confirmed.
    gap : float
        As in `Result`.
    message : str
        What was proved, or why the result is not confirmed.
    """

    confirmed: bool
    status: str
    value: float
    bound: float | None
    gap: float
    message: str

    def __bool__(self) -> bool:
        return self.confirmed

    def __str__(self) -> str:
        lines = [f"status   {self.status} ({'confirmed' if self else 'not confirmed'})"]
        if math.isfinite(self.value):
            bound = "none" if self.bound is None else f"{self.bound:.8g}"
            lines += [f"value    {self.value:.8g}", f"bound    {bound}", f"gap      {self.gap:.1e}"]
        return "\n".join([*lines, self.message])


def check(problem: Any, result: Result, *, tol: float = Options.tol) -> Confirmation:
    """Confirm that a result solves a problem, or proves it infeasible, without solving.

    The checker computes the status, the value and the bound anew, from the problem's data and
    the result's point and multipliers. The problem and its variables are left as they were.

    Parameters
    ----------
    problem : cvxpy.Problem
        It may have been read or built again, in any process.
    result : Result
        From `solve` or `load`.
    tol : float
        The relative gap that counts as optimal. That of the solve plays no part.

    Returns
    -------
    Confirmation
        Where nothing can be proved, it is false, and its message says why.
    """
    if not (isinstance(problem, cp.Problem) and isinstance(result, Result)):
        given = f"{type(problem).__name__} and {type(result).__name__}"
        raise TypeError(f"check takes a cvxpy.Problem and a Result, not {given}.")
    tol, found = Options(tol=tol).tol, Finding(None, math.nan, None, math.inf)
    try:
        with np.errstate(all="ignore"), serial_blas(), plain_cvxpy():
            saved = _saved(problem, result, tol)
            found = _rechecked(saved, result)
            status = _status(saved, result, found)
    except Unconfirmed as cause:
        return Confirmation(False, "unknown", found.value, found.bound, found.gap, str(cause))
    message = f"{_PROVED[status]} {found.note}".rstrip()
    return Confirmation(True, status, found.value, found.bound, found.gap, message)


def _claims_infeasibility(result: Result) -> bool:
    return result.status in ("infeasible", "infeasible_inaccurate")


def _saved(problem: Any, result: Result, tol: float) -> Saved:
    if is_discrete(problem):
        raise Unconfirmed("The problem has integer variables, for which multipliers prove nothing.")
    if result.status in ("unbounded", "unbounded_inaccurate"):
        raise Unconfirmed("A result does not keep the ray that proves a problem unbounded.")
    if not (result._values or _claims_infeasibility(result)):
        raise Unconfirmed("The result holds no point.")
    return Saved.of(problem, result, tol)


def _rechecked(saved: Saved, result: Result) -> Finding:
    """The result's status and algorithm only choose what to try."""
    is_farkas = _claims_infeasibility(result)
    try:
        require_dcp(saved.problem)
        found = recheck_cones(saved, footprint(saved.problem), is_farkas, _PATIENCE)
        return found or recheck_written(saved, is_farkas, result.algorithm == STAIRCASE, _PATIENCE)
    except Unreadable:
        raise Unconfirmed("The checker cannot evaluate this model.") from None
    except (SolverError, DCPError) as error:
        cause = f"{error.reason}." if isinstance(error, UnsupportedProblem) else error
        raise Unconfirmed(f"The result fits no form that the checker reads. {cause}") from None


def _status(saved: Saved, result: Result, found: Finding) -> str:
    """Return the proved status, if the problem as written and the result's figures bear it out."""
    if not found.status:
        raise Unconfirmed(_shortfall(result, found, saved.tol))
    if found.status == "infeasible":
        return found.status
    problem, tol = saved.problem, saved.tol
    moved = projected(problem, saved.values, tol)
    point = saved.values | (moved.values if moved else {})
    if not are_near(saved.values.values(), point.values(), ROUGH * tol):
        raise Unconfirmed("A variable is outside its declared sign, bounds or cone.")
    if mismatch := audit(problem, point, found.value, tol):
        raise Unconfirmed(f"At the result's point, {mismatch.description}.")
    assert found.bound is not None
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    room = tol * abs(found.value) + abs(found.value - found.bound)
    if not abs(result.value - found.value) <= room:
        raise Unconfirmed(f"The result states another value, {result.value:.8g}.")
    if result.bound is not None and not sense * (result.bound - found.bound) <= room:
        raise Unconfirmed(f"The result states a bound that is not proved, {result.bound:.8g}.")
    return found.status


def _shortfall(result: Result, found: Finding, tol: float) -> str:
    if _claims_infeasibility(result):
        return "The dual values do not prove that the problem is infeasible."
    if found.bound is None:
        return "The multipliers prove no bound."
    if not found.gap <= tol:
        return f"The point and the multipliers leave a gap above the tolerance of {tol:g}."
    return "A bound within the tolerance is proved, but no exactly feasible point."
