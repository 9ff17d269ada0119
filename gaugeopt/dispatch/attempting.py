"""Making the attempts of a plan, one after another."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.attempts import PASSED, STRUCTURED, Attempt
from gaugeopt.dispatch.cones.compiling import Canonical, Source
from gaugeopt.dispatch.cones.judging import Judge
from gaugeopt.dispatch.cones.passing import pass_on
from gaugeopt.dispatch.cones.route import ConeRoute
from gaugeopt.dispatch.estimates import ConeCosts
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome
from gaugeopt.dispatch.planning import Plan, is_small, recognise
from gaugeopt.options import Options
from gaugeopt.solvers.costs.choice import account
from gaugeopt.solvers.requirements import algorithm_obstacle
from reductions import deadline
from reductions.describing import describe
from reductions.reduction import Reduction

_REPAIR_SECONDS = 1.0
"""The checker may always spend this long on a factorisation."""


class Attempting:
    """Holds what the attempts at one problem share. Each part is made when it is first needed."""

    def __init__(
        self, problem: Any, plan: Plan, options: Options, state: Any, started: float
    ) -> None:
        self._problem, self.plan, self._options = problem, plan, options
        self._state, self._started = state, started
        self._deadline = started + (options.time_limit or math.inf)
        self._route: ConeRoute | None = None

    @cached_property
    def _source(self) -> Source:
        return Source.of(self._problem, self.plan.size, self._options)

    @cached_property
    def reduction(self) -> Reduction | None:
        """The problem as the structured route takes it, or None if it does not."""
        if self.plan.reduction or self.plan.obstacle:
            return self.plan.reduction
        try:
            with deadline.until(self._deadline):
                found = recognise(self._problem)
        except deadline.OutOfTime:
            return None
        is_usable = isinstance(found, Reduction) and not algorithm_obstacle(
            found.model, self._options
        )
        return found if isinstance(found, Reduction) and is_usable else None

    def outcomes(self) -> Iterator[Outcome]:
        """Yield the outcome of each attempt, for as long as the caller asks for another."""
        done: list[Attempt] = []
        while waiting := [own for own in self.plan.attempts if not _is_spent(own, done)]:
            attempt = waiting[0]
            if attempt.is_conic and not self._route:
                self.compile()
                continue
            done.append(attempt)
            if attempt.solver == PASSED:
                outcome = pass_on(self._source, self._options, self._started)
                yield self._confirmed(outcome) if len(waiting) > 1 else outcome
            elif attempt.solver == STRUCTURED and self.reduction:
                yield self._structured(self.reduction, attempt.turn, len(done) == 1)
            elif attempt.is_conic and self._route:
                outcome = self._route.solve(attempt)
                is_warm = attempt.solver == cp.SCS and self.plan.wishes.warmth and len(done) == 1
                self.plan.recall.stalls += bool(is_warm and outcome.stalled)
                yield outcome

    def compile(self) -> None:
        """Build the cone program, and put the attempts in order again by its true costs."""
        plan, options, source = self.plan, self._options, self._source
        others = tuple(own for own in plan.attempts if not own.is_conic)
        try:
            judge = Judge(source, Canonical(source, options), options, self._started)
        except cp.SolverError:
            self.plan = replace(plan, attempts=(replace(plan.attempts[0], solver=PASSED),))
            return
        except (TypeError, AssertionError):
            # CVXPY's own complex reduction fails on some models that ours takes.
            if not (plan.size.is_complex and others and self.reduction):
                raise
            self.plan = replace(plan, attempts=tuple(replace(own, turn=math.inf) for own in others))
            return
        is_urgent = bool(options.time_limit) or not is_small(plan.size)
        costs, old = ConeCosts.of(judge.problem, plan.size, is_urgent), plan.recall.cones
        costs = plan.recall.cones = old if old and old.covers(costs) else costs
        try:
            with deadline.until(self._deadline):
                self.plan = plan.knowing(costs, seconds := self._deadline - time.perf_counter())
                least = min((own.seconds for own in self.plan.attempts), default=0.0)
                if costs.serial_seconds > max(min(least, seconds / 4), _REPAIR_SECONDS):
                    judge.forgo_factors()
        except deadline.OutOfTime:
            self.plan = replace(plan, attempts=(), obstacle=None)
        self._route = ConeRoute(judge, options, self._state, self._started, plan.recall.scs)

    def _structured(self, reduction: Reduction, turn: float, is_first: bool) -> Outcome:
        """Run the structured route. At the end of its turn, it has stalled."""
        options, started, state = self._options, self._started, self._state if is_first else None
        # Importing the kernels is no part of the turn.
        from gaugeopt.dispatch.structured import solve_structured

        if options.verbose:
            Log(True).say(f"{describe(reduction.model)}\n{account(reduction.model, options)}")
        if (end := time.perf_counter() + turn) >= self._deadline:
            return solve_structured(reduction, options, state, started)
        outcome = solve_structured(
            reduction, replace(options, time_limit=end - started), state, started
        )
        if outcome.is_settled or time.perf_counter() < end:
            return outcome
        result = replace(outcome.result, message="The solve stalled before reaching the tolerance.")
        return replace(outcome, result=result, stalled=not outcome.interrupted)

    def _confirmed(self, outcome: Outcome) -> Outcome:
        """On a small problem, a status that the checker cannot judge needs a second solver's."""
        theirs, options = outcome.result, self._options
        if theirs.evidence != "solver" or not outcome.is_settled or not is_small(self.plan.size):
            return outcome
        cones = tuple(own for own in self.plan.attempts if own.is_conic)
        quiet = replace(options, verbose=False, max_iters=None)
        other = Attempting(
            self._problem, replace(self.plan, attempts=cones), quiet, None, self._started
        )
        second = next((own for own in other.outcomes() if own.is_settled), outcome)
        ours, tol = second.result, options.tol
        # The square of the tolerance lets two optima of zero agree.
        is_close = math.isclose(ours.value, theirs.value, rel_tol=tol, abs_tol=tol**2)
        if ours.status == theirs.status and is_close:
            return outcome
        message = f"{theirs.algorithm}'s answer was not confirmed. {ours.message}"
        return replace(second, result=replace(ours, message=message))


def _is_spent(attempt: Attempt, done: list[Attempt]) -> bool:
    """Test whether a solver has had this turn, or a longer one."""
    return any(own.solver == attempt.solver and own.turn >= attempt.turn for own in done)
