"""`verify`: checking the structured route against SCS."""

import math
import time
from dataclasses import dataclass
from typing import Any

from gaugeopt.dispatch.planning import plan
from gaugeopt.dispatch.running import run
from gaugeopt.options import Options

_ALLOWANCE = 3.0
"""Two answers within ``tol`` of the optimum, on either side, differ by less than this many."""


@dataclass(frozen=True)
class Verification:
    """One problem's answers from the structured route and from SCS.

    Attributes
    ----------
    agrees : bool
        Whether both routes reached the same definite status, their values match to within the
        tolerance of each, and the proved bound does not pass SCS's value.
    status, value, bound
        The structured route's, as in `Result`.
    scs_status, scs_value
        SCS's.
    scs_bound : float or None
        SCS's dual objective, which is a bound only up to its dual residual.
    """

    agrees: bool
    status: str
    value: float
    bound: float | None
    scs_status: str
    scs_value: float
    scs_bound: float | None


def verify(
    problem: Any, *, algorithm: str = "structured", tol: float = 1e-4, seed: int = 0
) -> Verification:
    """Solve a small problem on the structured route and with SCS, and compare.

    The problem's status, variables and dual values are left as they were.

    Raises
    ------
    UnsupportedProblem
        If the problem is not recognised, or too large for SCS.
    """
    if algorithm in ("auto", "scs"):
        raise ValueError(f"verify compares a structured algorithm with SCS, not {algorithm!r}.")
    both = [Options(algorithm, tol, seed=seed), Options("scs", tol)]
    plans = [plan(problem, options) for options in both]
    for route in plans:
        if route.route == "refused" and route.obstacle:
            raise route.obstacle
    ours, theirs = (
        run(problem, r, o, None, time.perf_counter()) for r, o in zip(plans, both, strict=True)
    )
    result, reference = ours.result, theirs.result
    agrees = result.status == reference.status and result.status in (
        "optimal",
        "infeasible",
        "unbounded",
    )
    if agrees and math.isfinite(result.value):
        assert plans[0].reduction
        # Near a zero optimum, the two certified widths are all that gives the comparison a scale.
        widths = sum(abs(r.value - r.bound) for r in (result, reference) if r.bound is not None)
        room = max(tol * max(abs(result.value), abs(reference.value)), widths)
        passes = (
            0.0
            if result.bound is None
            else plans[0].reduction.model.sense * (result.bound - reference.value)
        )
        agrees = abs(result.value - reference.value) <= _ALLOWANCE * room and passes <= room
    return Verification(
        bool(agrees),
        result.status,
        result.value,
        result.bound,
        reference.status,
        reference.value,
        reference.bound,
    )
