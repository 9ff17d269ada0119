"""The attempt by proximal steps: they run until the checker accepts their point, or they stall."""

import math
import time
from dataclasses import replace

import numpy as np

from gaugeopt.certificates.gap import ZERO_SHARE
from gaugeopt.checker.bounds import lower_side
from gaugeopt.checker.values import upper_side
from gaugeopt.checker.verdicts import Verdict, judged, zero_scale
from gaugeopt.checker.written import Evidence, Written
from gaugeopt.dispatch.attempts import PROXIMAL
from gaugeopt.dispatch.cones.starts import Given
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome, with_verdict
from gaugeopt.options import Options, Progress
from gaugeopt.result import Proof, Result
from gaugeopt.solvers.control.allowance import NEEDED, Allowance
from gaugeopt.solvers.control.monitor import INTERRUPTED, OUT_OF_TIME
from gaugeopt.solvers.proximal.protocols import Composite, Standing
from reductions.form import Solution
from reductions.reduction import Reduction

_ROOM, _TIGHTENING = 0.6, 0.1
"""The share of the tolerance that is aimed at, and a further one after each refusal."""
_MARGIN = 0.05
"""The multipliers shrink by this share of the tolerance, which leaves room for their repair."""
_REFUSALS, _PATIENCE = 4, 30
"""The steps end after so many refusals, or if the error fails to halve in so many runs, and in as
many as went before."""


class _Run:
    def __init__(
        self, parts: Composite, options: Options, start: Given | None, started: float, turn: float
    ) -> None:
        self._model, self._options = parts.model, options
        self._started, self._deadline = started, started + (options.time_limit or math.inf)
        self._end = min(self._deadline, time.perf_counter() + turn)
        self._written = Written.of(parts.model)
        self._allowance = Allowance(started, options.time_limit)
        self._steps = parts.steps(start.values if start else {}, self._expired)
        self._history: list[Progress] = []
        self._now = Standing(self._steps.size, math.inf, 0)

    def _expired(self) -> bool:
        return time.perf_counter() > self._end

    @property
    def _room(self) -> float:
        """The gap that the tolerance allows at the last point."""
        value, least = self._now.value, ZERO_SHARE**2 * self._steps.size
        return self._options.tol * max(min(abs(value), abs(value + self._written.constant)), least)

    def _reaches(self, share: float) -> bool:
        """Step until the error is a share of the tolerance, and return whether it got there."""
        record, patience = math.inf, len(history := self._history) + _PATIENCE
        while True:
            self._now = now = self._steps.run(share * self._room / 2)
            value = self._model.sense * (now.value + self._written.constant)
            seconds = time.perf_counter() - self._started
            history.append(Progress(len(history), value, None, math.inf, 0.0, now.used, seconds))
            Log(self._options.verbose).progress(history[-1])
            if now.error < record / 2:
                record, patience = now.error, 2 * len(history) + _PATIENCE
            if now.error <= share * self._room:
                return True
            if self._expired() or len(history) >= patience or not math.isfinite(now.error):
                return False

    def _judged(self) -> tuple[Verdict, Solution]:
        written, size, room = self._written, self._steps.size, self._room
        goal = self._now.value + written.constant - room if self._now.error <= room else -math.inf
        duals, low, found = self._steps.duals(_MARGIN * room), None, []
        for values in self._steps.points():
            evidence = Evidence(values, duals)
            low = low or lower_side(written, evidence, goal, self._allowance(NEEDED))
            high = upper_side(written, evidence, math.inf, self._allowance(NEEDED))
            zero = ZERO_SHARE * zero_scale(ZERO_SHARE * size, size, high.terms)
            verdict = judged(high.number, low, high, self._options.tol, zero, written.constant)
            found.append((verdict, Solution(values, duals)))
            if verdict.is_optimal:
                break
        return min(found, key=lambda own: own[0].gap)

    def outcome(self, reduction: Reduction) -> Outcome:
        share, is_interrupted = _ROOM * self._steps.aim, False
        for _ in range(_REFUSALS):
            try:
                is_there = self._reaches(share)
            except KeyboardInterrupt:
                if not self._history:
                    raise
                is_there, is_interrupted = False, True
            verdict, solution = self._judged()
            if verdict.is_optimal or not is_there:
                break
            share *= _TIGHTENING
        answer, history = reduction.answer(solution), tuple(self._history)
        result = Result(
            "", 0.0, None, 0.0, 0.0, False, PROXIMAL, len(history), 0.0, history, "", answer.values
        )
        result = with_verdict(result, verdict, self._model.sense)
        proof = Proof.of_written(self._model, solution.values, solution.duals)
        outcome = Outcome(result, answer.duals, Given(None, solution.values), proof=proof)
        if not verdict.is_optimal and (is_interrupted or time.perf_counter() > self._deadline):
            cause = (INTERRUPTED if is_interrupted else OUT_OF_TIME).message
            result = replace(result, status="user_limit", message=cause)
            return replace(outcome, result=result, interrupted=is_interrupted)
        return replace(outcome, stalled=not verdict.is_optimal)


def solve_composite(
    parts: Composite,
    reduction: Reduction,
    options: Options,
    start: Given | None,
    started: float,
    turn: float,
) -> Outcome:
    """At the end of its turn, it has stalled."""
    with np.errstate(all="ignore"):
        return _Run(parts, options, start, started, turn).outcome(reduction)
