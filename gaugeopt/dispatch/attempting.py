"""Making the attempts of a plan, one after another."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp

from gaugeopt.checker.claims import Unreadable
from gaugeopt.dispatch.attempts import PASSED, PROXIMAL, STAIRCASE, STRUCTURED, Attempt
from gaugeopt.dispatch.composite import solve_composite
from gaugeopt.dispatch.cones.compiling import Canonical, Source
from gaugeopt.dispatch.cones.forms import Form
from gaugeopt.dispatch.cones.judging import Judge
from gaugeopt.dispatch.cones.listed import Listed
from gaugeopt.dispatch.cones.passing import pass_on
from gaugeopt.dispatch.cones.route import ConeRoute
from gaugeopt.dispatch.cones.starts import Given
from gaugeopt.dispatch.cones.waiting import awaited
from gaugeopt.dispatch.estimates import ACTIVE, INTERIOR, SPLITTING, ConeCosts, listed_bytes
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome
from gaugeopt.dispatch.plans import Plan, conic_obstacle, is_small
from gaugeopt.dispatch.synchronising import solve_on_blocks
from gaugeopt.options import Options
from gaugeopt.solvers.costs.choice import account
from gaugeopt.solvers.requirements import algorithm_obstacle
from reductions import deadline
from reductions.describing import describe
from reductions.errors import UnsupportedProblem
from reductions.reduction import Reduction, reduce

_ORDERING = 1e-6
"""About the seconds for each coefficient to find a factor's fill, which cannot be cut short."""


class Attempting:
    """Holds what the attempts at one problem share. Each part is made when it is first needed."""

    def __init__(
        self, problem: Any, plan: Plan, options: Options, state: Any, started: float
    ) -> None:
        self._problem, self.plan, self._options = problem, plan, options
        self._given = state if isinstance(state, Given) else None
        self._state, self._started = self._given.start if self._given else state, started
        self._deadline = started + (options.time_limit or math.inf)
        self._route: ConeRoute | None = None
        self.form: Form | None = None

    @cached_property
    def _source(self) -> Source:
        return Source.of(self._problem, self.plan.size, self._options)

    @cached_property
    def reduction(self) -> Reduction | None:
        """The problem as the structured route takes it, or None if it does not."""
        if self.plan.obstacle:
            return None
        try:
            with deadline.until(self._deadline):
                found = (self.plan.reduction or reduce(self._problem)).rewritten()
        except (deadline.OutOfTime, UnsupportedProblem):
            return None
        return None if algorithm_obstacle(found.model, self._options) else found

    def outcomes(self) -> Iterator[Outcome]:
        """Yield the outcome of each attempt, for as long as the caller asks for another."""
        yield from self._outcomes([])
        if self.plan.is_listed and self.form and self.form.program.cones.kept:
            # Only in CVXPY's cones can the other solvers take it, and a ray be proved.
            done = [own for own in self.plan.attempts if own.solver != INTERIOR]
            self.plan = self._unlisted(())
            yield from self._outcomes(done)

    def _outcomes(self, done: list[Attempt]) -> Iterator[Outcome]:
        while waiting := self.prepared(done):
            done.append(attempt := waiting[0])
            if attempt.solver == PASSED:
                outcome = pass_on(self._source, self._options, self._started)
                outcome = self._confirmed(outcome) if len(waiting) > 1 else outcome
                yield replace(outcome, is_conic=True, is_compiled=True)
            elif attempt.solver == STRUCTURED and self.reduction:
                outcome = self._structured(self.reduction, attempt.turn)
                # A later turn goes on from the end of this one.
                self._state = outcome.state if attempt.turn < math.inf else None
                yield outcome
            elif attempt.solver == STAIRCASE and self.plan.blocks and self.plan.reduction:
                yield solve_on_blocks(
                    self.plan.blocks, self.plan.reduction, self._options, self._started
                )
            elif attempt.solver == PROXIMAL and self.plan.composite and self.plan.reduction:
                rules = self._options, self._given, self._started, attempt.turn
                yield solve_composite(self.plan.composite, self.plan.reduction, *rules)
            elif attempt.is_conic and self._route:
                outcome = self._route.solve(attempt)
                if all(own.solver in self.plan.wishes.warmth for own in done):
                    self.plan.recall.note(attempt.solver, outcome.stalled)
                yield replace(outcome, is_conic=True, is_compiled=not self.plan.is_listed)

    def prepared(self, done: Sequence[Attempt] = ()) -> list[Attempt]:
        """Return the attempts that are left, once the first of them is there by its true cost."""
        while waiting := [own for own in self.plan.attempts if not own.is_spent_by(done)]:
            first, costs = waiting[0], self.plan.recall.cones
            if not first.is_conic or (self._route and costs and not costs.is_open(first.solver)):
                break
            try:
                with deadline.until(self._deadline):
                    self.plan = self._analysed(first.solver) if self._route else self._compiled()
            except deadline.OutOfTime:
                self.plan = replace(self.plan, attempts=(), obstacle=None)
        return waiting

    def _knowing(self, plan: Plan, costs: ConeCosts) -> Plan:
        return plan.knowing(costs, self._deadline - time.perf_counter())

    def _analysed(self, solver: str) -> Plan:
        costs = self.plan.recall.cones
        assert self._route and costs
        if solver == INTERIOR:
            costs.learn(self._route.path)
        elif solver == SPLITTING:
            costs.learn_splitting(self._route.splitting)
        elif solver == ACTIVE:
            costs.learn_active(self._route.problem)
        else:
            seconds = _ORDERING * costs.coefficients * (self._deadline < math.inf)
            awaited(partial(costs.analysed, solver), seconds, self._deadline)
        return self._knowing(self.plan, costs)

    def _unlisted(self, others: tuple[Attempt, ...]) -> Plan:
        """Leave the cone program to CVXPY."""
        plan = replace(self.plan, is_listed=False, wishes=replace(self.plan.wishes, yields=False))
        self._route = self.form = plan.recall.cones = None
        if conic_obstacle(plan.size) or self._options.algorithm != "auto":
            return replace(plan, attempts=others)
        return self._knowing(plan, ConeCosts.foreseen(plan.size))

    def _compiled(self) -> Plan:
        """Build the cone program, and put the attempts in order again by its size."""
        plan, options = self.plan, self._options
        others = tuple(replace(own, turn=math.inf) for own in plan.attempts if not own.is_conic)
        try:
            if plan.is_listed and plan.reduction:
                self.form = Listed(plan.reduction, self._given is not None)
            else:
                self.form = Canonical(self._source, options)
        except (Unreadable, UnsupportedProblem):
            if not plan.is_listed:
                raise
            return self._unlisted(others)
        except cp.SolverError:
            return replace(plan, attempts=(replace(plan.attempts[0], solver=PASSED),))
        except (TypeError, AssertionError):
            # CVXPY's own complex reduction fails on some models that ours takes.
            if plan.is_listed or not (plan.size.is_complex and others and self.reduction):
                raise
            return replace(plan, attempts=others)
        source = Source(self._problem, self._problem, plan.size) if plan.is_listed else self._source
        judge = Judge(source, self.form, options, self._started)
        held = listed_bytes(judge.problem) if plan.is_listed else plan.size.bytes
        is_urgent = bool(options.time_limit) or not is_small(plan.size)
        costs, old = ConeCosts.of(judge.problem, held, is_urgent), plan.recall.cones
        plan.recall.cones = costs = old if old and old.covers(costs) else costs
        self._route = ConeRoute(
            judge, options, self._given or self._state, self._started, plan.recall.workspaces
        )
        return plan if costs is old and not plan.is_listed else self._knowing(plan, costs)

    def _structured(self, reduction: Reduction, turn: float) -> Outcome:
        """Run the structured route. At the end of its turn, it has stalled."""
        options, started, state = self._options, self._started, self._state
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
