"""Watching a solve: limits, history, the best point so far, and why it ended."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from gaugeopt.certificates.certifier import Check
from gaugeopt.certificates.primal import Primal
from gaugeopt.options import Options, Progress
from gaugeopt.program.program import Point
from reductions.arrays import Array

_PATIENCE = 60
"""Iterations without the error falling by a tenth, after which a solve has stalled."""
_DEFAULT_MAX_ITERS = 2000


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What is kept of an iterate: enough to return it, and to start from it again."""

    point: Point
    duals: list[Array]
    gauge_duals: Array
    primal: Primal
    gap: float


@dataclass(frozen=True)
class Ending:
    """A CVXPY status, and the reason in words. A ``stalled`` solve gave up by itself."""

    status: str
    message: str
    stalled: bool = False


class Monitor:
    """Records iterates, and says when to stop."""

    def __init__(
        self, options: Options, sense: int, started: float, report: Callable[[Progress], None]
    ) -> None:
        self._options, self._sense, self._started, self._report = options, sense, started, report
        self._deadline = math.inf if options.time_limit is None else started + options.time_limit
        self.history: list[Progress] = []
        self.best: Snapshot | None = None
        self._record, self._record_iteration = (math.inf, math.inf), 0

    def expired(self) -> bool:
        return time.perf_counter() > self._deadline

    @property
    def wants_bounds(self) -> bool:
        """Whether this iterate may be shown or returned, so that it should carry a bound."""
        options = self._options
        is_last = len(self.history) == options.max_iters
        return bool(options.verbose or options.callback or options.time_limit or is_last)

    def record(self, check: Check) -> Ending | None:
        """Note an iterate, and return the ending if there is a reason to stop."""
        self._keep_if_best(check)
        primal = check.primal
        progress = Progress(
            len(self.history),
            self._sense * primal.value,
            self._sense * check.bound if check.bound > -math.inf else None,
            check.gap,
            primal.residual,
            check.evaluation.point.rank,
            time.perf_counter() - self._started,
        )
        self.history.append(progress)
        self._report(progress)
        asked_to_stop = self._options.callback and self._options.callback(progress)
        if check.is_done:
            return Ending("optimal", "The gap and the residual are within the tolerance.")
        if asked_to_stop:
            return Ending("user_limit", "The callback asked to stop.")
        if self.expired():
            return Ending("user_limit", "The time limit was reached.")
        if progress.iteration == self._options.max_iters:
            return Ending("user_limit", "The iteration limit was reached.")
        return self._stall(check)

    def _keep_if_best(self, check: Check) -> None:
        def merit(primal: Primal) -> tuple[float, float]:
            return max(primal.residual, self._options.tol), primal.value + primal.rebate

        if check.is_done or self.best is None or merit(check.primal) <= merit(self.best.primal):
            evaluation = check.evaluation
            self.best = Snapshot(
                evaluation.point, evaluation.duals, evaluation.gauge_duals, check.primal, check.gap
            )

    def _stall(self, check: Check) -> Ending | None:
        iteration, (error, extra) = len(self.history), self._record
        continuing = 0 < check.evaluation.problem.penalty.extra < extra
        if check.error < 0.9 * error or continuing:
            self._record = min(check.error, error), check.evaluation.problem.penalty.extra
            self._record_iteration = iteration
        exhausted = self._options.max_iters is None and iteration > _DEFAULT_MAX_ITERS
        if exhausted or iteration - self._record_iteration > _PATIENCE or math.isnan(check.error):
            return Ending("user_limit", "The solve stalled before reaching the tolerance.", True)
        return None
