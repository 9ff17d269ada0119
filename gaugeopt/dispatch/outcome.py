"""What a route hands back, before anything is written to the problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gaugeopt.checker.verdicts import PROOFS, Verdict
from gaugeopt.options import Progress
from gaugeopt.result import Proof, Result

_MESSAGES = {
    "proof": "A bound and a feasible point are proved, and the gap is within the tolerance.",
    "bound": "A bound within the tolerance is proved, but no exactly feasible point.",
    "settled": "No bound is proved. The value held under a much tighter solve.",
    "none": "The gap could not be proved to be within the tolerance.",
}
UNANSWERED = "The time limit was reached while waiting for the Dask cluster to check the point."


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result, with the dual values by constraint id and the state for a warm start.

    A ``stalled`` route gave up before any limit of the user's. It ``is_doubtful`` unless a
    feasible point was proved. ``projected`` replaces the values of
    variables that have a sign or bounds. After "infeasible", ``duals`` is the certificate.
    If it ``is_conic``, it is the answer to a cone program, which CVXPY made if it ``is_compiled``.
    ``proof`` is what `check` needs beside the answer.
    """

    result: Result
    duals: Mapping[int, Any] = field(default_factory=dict)
    state: Any = None
    stalled: bool = False
    interrupted: bool = False
    is_doubtful: bool = True
    projected: Mapping[int, Any] = field(default_factory=dict)
    is_conic: bool = False
    is_compiled: bool = False
    proof: Proof | None = None

    @property
    def is_settled(self) -> bool:
        return self.result.status in ("optimal", "infeasible", "unbounded")


def better(first: Outcome, second: Outcome) -> Outcome:
    """Return the outcome that is settled, or else the nearer to that. Ties go to the first."""

    def shortfall(outcome: Outcome) -> tuple[Any, ...]:
        result = outcome.result
        error = max(result.gap, result.residual)
        rank = not outcome.is_settled, not result.certified, not result._values
        return *rank, math.isnan(result.value), result.bound is None, error

    return min(first, second, key=shortfall)


def without_point(
    status: str,
    sense: int,
    algorithm: str,
    message: str,
    history: tuple[Progress, ...] = (),
    is_checked: bool = False,
) -> Outcome:
    """Return an outcome with no point, and CVXPY's infinite value if there is no solution."""
    evidence = (
        {"infeasible": "farkas", "unbounded": "ray"}.get(status, "none") if is_checked else "none"
    )
    value = {"infeasible": math.inf, "unbounded": -math.inf}.get(status.removesuffix("_inaccurate"))
    result = Result(
        *(
            status,
            math.nan if value is None else sense * value,
            None,
            math.inf,
            math.inf,
            evidence in PROOFS,
        ),
        *(algorithm, max(len(history) - 1, 0), 0.0, history, message, {}),
        evidence=evidence,
    )
    return Outcome(result)


def with_verdict(result: Result, verdict: Verdict, sense: int) -> Result:
    """Return a result with all the claims that the checker makes, and no others."""
    return replace(
        result,
        status="optimal" if verdict.is_optimal else "optimal_inaccurate",
        value=sense * verdict.value,
        bound=None if verdict.bound is None else sense * verdict.bound,
        gap=verdict.gap,
        certified=verdict.evidence in PROOFS,
        evidence=verdict.evidence,
        message=_MESSAGES[verdict.evidence],
    )
