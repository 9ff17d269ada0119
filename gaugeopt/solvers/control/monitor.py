"""Watching a solve: limits, history, the best point so far, and why it ended."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gaugeopt.certificates.certifier import Check
from gaugeopt.certificates.duality import Witness
from gaugeopt.certificates.gap import relative_gap
from gaugeopt.options import Options, Progress
from gaugeopt.program.program import Point, Program
from gaugeopt.solvers.control.showing import Showing
from gaugeopt.solvers.starts import Multipliers, WarmStart
from reductions.arrays import Array

_PATIENCE = 60
"""Iterations without the error falling by a tenth, after which a solve has stalled.
A long solve is allowed as many again as it has taken."""
_DEFAULT_MAX_ITERS = 2000
_WINDOW = 8
_FALL, _GROWTH = 10.0, 1.7
"""During such a fall, a size that runs away as the root of the accuracy grows by more."""
_UNSHOWN = 3
"""So many first iterates are far from the optimum, and the log does without their bounds."""
_EARLY = 0.02
"""Within this share of a time limit, no iteration is likely to be the last."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """What is kept of a point: enough to report it, return it and start from it again.

    The fields are those of `Primal` and `Check`. ``stage`` falls while continuation lasts. A dual
    that is None is its smooth term's gradient at the point.
    """

    point: Point
    duals: Sequence[Array | None]
    gauge_duals: list[Array]
    value: float
    error: float
    residual: float = 0.0
    rebate: float = 0.0
    bound: float = -math.inf
    gap: float = math.inf
    is_done: bool = False
    stage: float = 0.0
    zero_size: float = 0.0
    witness: Witness | None = None
    extents: tuple[float, float] = (math.inf, math.inf)
    is_bounded: bool = False
    loss_size: float = 0.0

    @staticmethod
    def of(check: Check) -> "Iterate":
        evaluation, primal = check.evaluation, check.primal
        return Iterate(
            *(
                evaluation.point,
                evaluation.duals,
                check.gauge_duals,
                primal.value,
                check.error,
            ),
            *(primal.residual, primal.rebate, check.bound, check.gap, check.is_done),
            *(evaluation.problem.penalty.extra, primal.zero_size, check.witness, check.extents),
            is_bounded=check.is_bounded,
            loss_size=primal.loss_size,
        )

    def lightened(self, program: Program) -> "Iterate":
        """Leave out the gradients at observed entries. They are as large as the data."""
        pairs = zip(program.terms, self.duals, strict=True)
        return replace(self, duals=[None if t.is_smooth_in_entries else y for t, y in pairs])

    def all_duals(self, program: Program) -> list[Array]:
        """Return the duals, with those that were left out computed again."""
        pairs = zip(program.terms, self.duals, strict=True)
        return [program.gradient_at(term, self.point) if y is None else y for term, y in pairs]

    @property
    def unproved(self) -> float:
        """The part of the error that no bound covers."""
        return self.residual if self.is_bounded else max(self.residual, self.gap)

    def warm_start(self, program: Program) -> WarmStart:
        pairs = zip(program.terms, self.duals, strict=True)
        duals = tuple(None if term.written.is_smooth else y for term, y in pairs)
        priced = zip(program.penalties, self.gauge_duals, strict=True)
        balls = tuple(float(y[0]) if h.radius < math.inf else 0.0 for h, y in priced)
        value, free = program.written_value(self.point.atoms), program.written_free(self.point.free)
        return WarmStart(value, free, Multipliers(duals, balls))


@dataclass(frozen=True)
class Ending:
    """A CVXPY status, and the reason in words. A ``stalled`` solve gave up by itself.

    ``farkas`` holds the dual values that prove infeasibility, by constraint.
    """

    status: str
    message: str
    stalled: bool = False
    farkas: Mapping[int, Any] = field(default_factory=dict)


DONE = Ending("optimal", "The gap and the residual seem to be within the tolerance.")
INTERRUPTED = Ending("user_limit", "The solve was interrupted.")
RUNAWAY = Ending("user_limit", "The iterates grow without limit.", True)
OUT_OF_TIME = Ending("user_limit", "The time limit was reached.")
UNANSWERED = Ending("user_limit", "The time limit was reached while waiting for the Dask cluster.")


class Monitor:
    """Records iterates, and says when to stop. ``finder`` is the algorithm of the best one."""

    def __init__(
        self, options: Options, sense: int, started: float, report: Callable[[Progress], None]
    ) -> None:
        self._options, self._sense, self._started, self._report = options, sense, started, report
        self._deadline = math.inf if options.time_limit is None else started + options.time_limit
        self.is_interrupted, self._showing = False, Showing()
        self.history: list[Progress] = []
        self.best: Iterate | None = None
        self._trail: list[tuple[float, tuple[float, float]]] = []
        self.first_pass: Iterate | None = None
        self.best_pass: Iterate | None = None
        self.finder = self._algorithm = "gcg"
        self._last_moment = math.inf
        self._record, self._record_iteration = (math.inf, math.inf), 0

    def restart(self, tol: float, seconds: float = math.inf) -> None:
        """Forget the best point, but not the history or the limits. Stall after so many seconds."""
        self._last_moment = time.perf_counter() + seconds
        self.best, self._options = None, replace(self._options, tol=tol)
        self.begin(self._algorithm)

    def begin(self, algorithm: str) -> None:
        """Credit the next iterates to an algorithm, and judge its progress afresh."""
        self._algorithm = algorithm
        self._record, self._record_iteration = (math.inf, math.inf), len(self.history)

    def interrupt(self) -> None:
        """End the solve at its next iterate."""
        self.is_interrupted = True

    def expired(self) -> bool:
        return time.perf_counter() > self._deadline

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.perf_counter()

    @property
    def _patience_left(self) -> int:
        return self._record_iteration + max(_PATIENCE, self._record_iteration) - len(self.history)

    @property
    def wants_bounds(self) -> bool:
        """Whether this iterate may be shown or returned, so that it should carry a bound."""
        options = self._options
        is_last = (
            len(self.history) == (options.max_iters or _DEFAULT_MAX_ITERS)
            or options.max_iters == 0
            or self.is_interrupted
            or self._patience_left <= 0
        )
        return bool(options.callback or is_last or self._is_showing)

    @property
    def _is_showing(self) -> bool:
        limit = self._options.time_limit
        may_run_out = limit and self.seconds_left < (1 - _EARLY) * limit
        return bool(
            may_run_out or (self._options.verbose and len(self.history) >= _UNSHOWN)
        ) and self._showing.is_due(len(self.history))

    def record(self, iterate: Iterate, is_provisional: bool = False) -> Ending | None:
        """Note an iterate, and return the ending if there is a reason to stop.

        A provisional one that is done ends the solve only where something else would.
        """
        if iterate.residual <= self._options.tol < iterate.gap and iterate.bound > iterate.value:
            # Equalities that disagree by rounding let their multipliers, and so the bound, grow.
            iterate = replace(iterate, bound=-math.inf)
        if self._is_showing:
            self._showing.note(len(self.history), iterate.value, iterate.bound)
        self._keep_if_best(iterate)
        self.note_pass(iterate)
        self._trail.append((iterate.residual, iterate.extents))
        progress = Progress(
            len(self.history),
            self._sense * iterate.value,
            self._sense * iterate.bound if iterate.bound > -math.inf else None,
            iterate.gap,
            iterate.residual,
            iterate.point.rank,
            time.perf_counter() - self._started,
        )
        self.history.append(progress)
        self._report(progress)
        asked_to_stop = self._options.callback and self._options.callback(progress)
        ending = self._limit(progress, bool(asked_to_stop)) or self._stall(iterate)
        return DONE if iterate.is_done and (ending or not is_provisional) else ending

    def note_pass(self, iterate: Iterate) -> None:
        """Keep the first and the most accurate iterate that pass, to show if they have settled."""
        if iterate.is_done:
            self.first_pass = self.first_pass or iterate
            self.best_pass = min(iterate, self.best_pass or iterate, key=lambda own: own.unproved)

    def is_steady(self, iterate: Iterate) -> bool:
        """Test whether the point and its multipliers kept their size while the residual fell far.

        Then the violations are worth what the multipliers say. Without an interior, one would grow.
        """
        before = [
            extents for residual, extents in self._trail if residual > _FALL * iterate.residual
        ]
        pairs = zip(iterate.extents, before[-1] if before else (-1.0, -1.0), strict=True)
        return all(now <= _GROWTH * then < math.inf for now, then in pairs)

    def _limit(self, progress: Progress, asked_to_stop: bool) -> Ending | None:
        if self.is_interrupted:
            return INTERRUPTED
        if asked_to_stop:
            return Ending("user_limit", "The callback asked to stop.")
        if self.expired():
            return OUT_OF_TIME
        if self._options.max_iters is not None and progress.iteration >= self._options.max_iters:
            return Ending("user_limit", "The iteration limit was reached.")
        return None

    def recent_gain(self) -> float:
        """Return how much the last few iterations lowered the best feasible value."""
        tol = self._options.tol
        values = [self._sense * p.value if p.residual <= tol else math.inf for p in self.history]
        if len(values) <= _WINDOW or max(values[-_WINDOW:]) == math.inf:
            return math.inf
        return min(values[:-_WINDOW]) - min(values)

    def _keep_if_best(self, iterate: Iterate) -> None:
        """Keep the lowest value among the feasible points, with the best bound of any."""

        def merit(candidate: Iterate) -> tuple[float, float]:
            return max(candidate.residual, self._options.tol), candidate.value + candidate.rebate

        if iterate.is_done or self.best is None or merit(iterate) <= merit(self.best):
            self.best, self.finder = iterate, self._algorithm
        self.tighten(iterate.bound, iterate.witness)

    def tighten(self, bound: float, witness: Witness | None) -> None:
        """Give the best point a bound that was proved elsewhere, unless the point refutes it."""
        if self.best and bound > self.best.bound:
            gap = relative_gap(self.best.value, bound, self.best.rebate, 0.0)
            is_above = bound > self.best.value + self.best.rebate
            if is_above and self.best.residual <= self._options.tol < gap:
                return
            self.best = replace(
                self.best, bound=bound, gap=min(gap, self.best.gap), witness=witness
            )

    def _stall(self, iterate: Iterate) -> Ending | None:
        count, (error, stage) = len(self.history), self._record
        is_growing = all(record.rank < iterate.point.rank for record in self.history[:-1])
        if iterate.error < 0.9 * error or is_growing or 0 < iterate.stage < stage:
            self._record, self._record_iteration = (min(iterate.error, error), iterate.stage), count
        exhausted = self._options.max_iters is None and count > _DEFAULT_MAX_ITERS
        exhausted = exhausted or time.perf_counter() > self._last_moment
        if exhausted or self._patience_left < 0 or math.isnan(iterate.error):
            return Ending("user_limit", "The solve stalled before reaching the tolerance.", True)
        return None
