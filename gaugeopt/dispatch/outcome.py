"""What a route hands back, before anything is written to the problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gaugeopt.options import Progress
from gaugeopt.result import Result


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result, with the dual values by constraint id and the state for a warm start.

    A ``stalled`` route gave up before any limit of the user's. ``dual_objective`` is a cone
    solver's, which is a bound only up to its dual residual. ``projected`` replaces the values of
    variables that have a sign or bounds. After "infeasible", ``duals`` is the certificate.
    """

    result: Result
    duals: Mapping[int, Any] = field(default_factory=dict)
    state: Any = None
    stalled: bool = False
    interrupted: bool = False
    dual_objective: float | None = None
    projected: Mapping[int, Any] = field(default_factory=dict)

    @property
    def is_settled(self) -> bool:
        return self.result.status in ("optimal", "infeasible", "unbounded")


def better(first: Outcome, second: Outcome) -> Outcome:
    """Return the outcome that is settled, or else the nearer to that. Ties go to the first."""

    def shortfall(outcome: Outcome) -> tuple[bool, bool, bool, float]:
        result = outcome.result
        error = max(result.gap, result.residual)
        return not outcome.is_settled, not result._values, math.isnan(result.value), error

    return min(first, second, key=shortfall)


def without_point(
    status: str, sense: int, algorithm: str, message: str, history: tuple[Progress, ...] = ()
) -> Outcome:
    """Return the outcome of a problem with no solution, and CVXPY's infinite value for it."""
    value = {"infeasible": math.inf, "unbounded": -math.inf}.get(status.removesuffix("_inaccurate"))
    result = Result(
        *(status, math.nan if value is None else sense * value, None, math.inf, math.inf, False),
        *(algorithm, max(len(history) - 1, 0), 0.0, history, message, {}),
    )
    return Outcome(result)
