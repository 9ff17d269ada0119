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

    A ``stalled`` route gave up before any limit of the user's. ``dual_objective`` is SCS's, which
    is a bound only up to its dual residual. ``projected`` replaces the values of variables that
    have a sign or bounds.
    """

    result: Result
    duals: Mapping[int, Any] = field(default_factory=dict)
    state: Any = None
    stalled: bool = False
    interrupted: bool = False
    dual_objective: float | None = None
    projected: Mapping[int, Any] = field(default_factory=dict)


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
