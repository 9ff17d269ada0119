"""Handing a finished run to the checker, and its verdict back in the user's terms."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from operator import attrgetter

from gaugeopt.certificates.gap import ZERO_SHARE
from gaugeopt.checker.bounds import lower_side
from gaugeopt.checker.claims import Unreadable
from gaugeopt.checker.program import Side
from gaugeopt.checker.steps import Expired, at_once
from gaugeopt.checker.values import upper_side
from gaugeopt.checker.verdicts import TIGHTER, Verdict, judged, zero_scale
from gaugeopt.checker.written import Evidence, Written
from gaugeopt.dispatch.outcome import UNANSWERED, Outcome, with_verdict, without_point
from gaugeopt.options import Options, Progress
from gaugeopt.program.lowering import solution_of
from gaugeopt.result import Proof, Result
from gaugeopt.solvers.carrying import for_others
from gaugeopt.solvers.control.allowance import NEEDED, OPTIONAL, Allowance, Share
from gaugeopt.solvers.control.monitor import INTERRUPTED, Iterate
from gaugeopt.solvers.engine import Run
from gaugeopt.solvers.evidence import (
    atoms_in_use,
    dual_solution,
    evidence_of,
    idle_solution,
    measured_at,
)
from reductions.attributes import projected
from reductions.connectivity import disconnection
from reductions.deadline import OutOfTime
from reductions.errors import UnsupportedProblem
from reductions.form import Solution
from reductions.reduction import Reduction
from reductions.rounding import EXACT
from reductions.views import ViewAtoms

_NARROW, _WIDE, _LEAST_MARGIN = 0.004, 0.3, 1e-13
"""Multipliers are shrunk by the first share of the gap, to leave their repair some room. If that
fails, they are shrunk by the second share of what is left of the tolerance."""

_TIGHTEST = 1e-3
"""No solve need be tighter than this share of the tolerance."""

_UNREAD = "The checker cannot read a term of this size, so the status is the solver's own."
_number = attrgetter("number")


def much_tighter(first: Iterate, tol: float) -> float:
    """Return the error at which a solve shows whether its first passing iterate had settled."""
    return max(TIGHTER * min(first.unproved, tol), _TIGHTEST * tol)


class Judge:
    """Judges the runs of one solve, and keeps the best side that each has proved."""

    def __init__(self, reduction: Reduction, options: Options, started: float) -> None:
        self._reduction, self._tol, self._sense = reduction, options.tol, reduction.model.sense
        self._allowance = Allowance(started, options.time_limit)
        self._proved = Side(-math.inf, True), Side(math.inf, True)
        self._witness = Evidence({})
        self.verdict: Verdict | None = None

    @cached_property
    def _models(self) -> tuple[Written, Written]:
        """Those for the bound and for the point."""
        relaxed, whole = self._reduction.relaxed, Written.of(self._reduction.written)
        is_same = len(relaxed.terms) == len(self._reduction.written.terms)
        return whole if is_same else Written.of(relaxed), whole

    def outcome(self, run: Run) -> Outcome:
        """Return a run in the user's own variables, with the claims that the checker allows."""
        reduction, ending, best = self._reduction, run.ending, run.best
        if best is None or ending.status in ("infeasible", "unbounded"):
            return self._without_point(run)
        solution, start = self._solution(run, best), best.warm_start(run.program)
        answer = reduction.answer(solution)
        moved = projected(reduction.problem, answer.values, self._tol)
        value = self._sense * moved.value if moved else best.value
        result = Result(
            *(ending.status, self._sense * value, None, math.inf, best.residual, False),
            *(run.algorithm, len(run.history) - 1, 0.0, run.history, ending.message, answer.values),
            _start=for_others(start, run.program),
            _views=start.value if isinstance(start.value, ViewAtoms) else None,
            _atoms=atoms_in_use(run.program, best.point),
            evidence="none",
        )
        stalled = ending.stalled
        if reduction.model.is_convex and (best.witness or best.bound > -math.inf):
            try:
                verdict = self._verdict(run, best, solution, value)
            except (Unreadable, UnsupportedProblem):
                result = replace(result, gap=best.gap, evidence="solver", message=_UNREAD)
                result = (
                    result
                    if ending.status == "optimal"
                    else replace(result, message=ending.message)
                )
            except OutOfTime:
                result, stalled = replace(result, status="user_limit", message=UNANSWERED), False
            else:
                if moved and not moved.is_feasible:
                    verdict = replace(verdict, evidence="none")
                self.verdict, result = verdict, with_verdict(result, verdict, self._sense)
                stalled = not verdict.is_optimal and (stalled or ending.status == "optimal")
                if not verdict.is_optimal and ending.status != "optimal":
                    result = replace(result, status=ending.status, message=ending.message)
            result = replace(result, history=_within(result, self._sense))
        outcome = Outcome(result, answer.duals, start, stalled, ending is INTERRUPTED)
        outcome = replace(outcome, proof=self._proof(solution))
        return replace(outcome, projected=moved.values) if moved else outcome

    def _proof(self, solution: Solution) -> Proof:
        """Return a point with the multipliers of the best bound."""
        model, witness = self._reduction.written, self._witness
        return Proof.of_written(model, solution.values, witness.duals, witness.price)

    def _solution(self, run: Run, iterate: Iterate) -> Solution:
        reads_duals = self._reduction.reads_duals
        duals = iterate.all_duals(run.program) if reads_duals else iterate.duals
        own = solution_of(run.program, iterate.point, duals, iterate.gauge_duals)
        return self._reduction.restored(replace(own, reads_duals=reads_duals))

    def _without_point(self, run: Run) -> Outcome:
        status = run.ending.status
        if cause := disconnection(self._reduction.model) if status == "unbounded" else None:
            warnings.warn(f"The problem is unbounded. {cause}", stacklevel=2)
        message = cause or run.ending.message
        outcome = without_point(status, self._sense, run.algorithm, message, run.history, True)
        return replace(outcome, duals=run.ending.farkas)

    def _verdict(self, run: Run, best: Iterate, solution: Solution, value: float) -> Verdict:
        """Judge by the most accurate iterate that has passed, and if need be by the first."""
        constant = self._reduction.written.linear.to_array().item()
        room = self._tol * min(abs(value), abs(value - constant))
        first, last = run.monitor.first_pass, run.monitor.best_pass
        last = last if last and best.is_done and last.unproved + EXACT < best.unproved else best

        is_steady = best.is_done and run.monitor.is_steady(last)

        def rules(high: Side) -> tuple[float, float, float]:
            # Heavy costs do not excuse light ones.
            may_be_zero = room <= ZERO_SHARE * best.zero_size
            terms = high.terms * run.program.evenness if may_be_zero else 0.0
            size = zero_scale(max(best.loss_size, 1.0), best.zero_size, terms)
            return self._tol, ZERO_SHARE * size, constant

        def sides(iterate: Iterate) -> tuple[Side, Side]:
            own = solution if iterate is best else self._solution(run, iterate)
            return self._sides(run, iterate, own, value - room, room, is_steady)

        def verdicts(rougher: Verdict | None) -> list[Verdict]:
            bound, ceiling = self._proved
            pairs = itertools.product(
                (bound, max(bound, low, key=_number)), (ceiling, min(ceiling, high, key=_number))
            )
            return [judged(value, *pair, *rules(high), rougher, is_steady) for pair in pairs]

        low, high = sides(last)
        found = verdicts(None)
        if first and first.point is not last.point and not any(own.is_optimal for own in found):
            rougher = judged(first.value, *sides(first), *rules(high))
            found = verdicts(rougher if last.unproved <= much_tighter(first, self._tol) else None)
        verdict = next((own for own in found if own.is_optimal), found[3])
        gap = verdict.gap if verdict.is_optimal else min(found[0].gap, found[1].gap)
        return replace(verdict, gap=gap, bound=found[0].bound)

    def _sides(
        self,
        run: Run,
        iterate: Iterate,
        solution: Solution,
        goal: float,
        room: float,
        is_steady: bool,
    ) -> tuple[Side, Side]:
        """Return the sides nearest to an iterate's value, and keep the best that are proved."""

        def allowed(share: Share, is_wanted: bool) -> Expired:
            return self._allowance(share) if is_wanted else at_once

        (bound, ceiling), (written, whole) = self._proved, self._models
        goal = goal if iterate.is_done or run.ending.stalled else -math.inf
        lows, is_wanted = [], bound.number <= goal + room / 2
        for evidence, share in self._multipliers(written, run, iterate):
            try:
                lows.append(low := lower_side(written, evidence, goal, allowed(share, is_wanted)))
            except Unreadable:
                if lows:  # A refusal stands, though other multipliers cannot be read.
                    break
                raise
            if low.is_proved and low.number > bound.number:
                bound, self._witness = low, Evidence({}, low.witness, evidence.price)
            if low.number >= goal and (low.is_proved or not is_wanted):
                break
        low = max(lows, key=_number, default=bound)
        high = Side(iterate.value + iterate.rebate, False, None, math.inf)
        if iterate.is_done or low.number >= goal > -math.inf:
            share = OPTIONAL if is_steady and bound.number >= goal else NEEDED
            measured = measured_at(run.program, iterate.point)
            point = Evidence(solution.values, low.witness or solution.duals, measured=measured)
            most = max(low.number, bound.number) + room
            high = upper_side(whole, point, most, allowed(share, ceiling.number > most))
        self._proved = (
            replace(bound, witness=None),
            min(ceiling, high, key=_number) if high.is_proved else ceiling,
        )
        return low, high

    def _multipliers(
        self, written: Written, run: Run, best: Iterate
    ) -> Iterator[tuple[Evidence, Share]]:
        """Yield the witness of the back end's bound, with ever more room, and then zeros.

        The witness with the most room is the likeliest to be repaired, so it gets the most time.
        A smooth problem's gradient is so nearly stationary that any room will do.
        """
        if best.witness and (best.is_done or best.witness.shrunk.bound >= best.bound):
            dual, shrunk = best.witness
            gap = min(best.gap, 1.0)
            margins = max(_NARROW * gap, _LEAST_MARGIN), _WIDE * (self._tol - gap)
            inners = [dual.inside(shrunk, margin) for margin in margins if margin > 0]
            for inner in inners[-1:] if inners[0][1:] == inners[-1][1:] else inners:
                at = dual.evaluation
                evidence = evidence_of(self._reduction, written, at, inner, at.gauge_duals)[0]
                yield evidence, NEEDED if inner is inners[-1] or run.program.is_smooth else OPTIONAL
        if best.bound > -math.inf:
            zeros = dual_solution(self._reduction, written, idle_solution(run.program, best.point))
            yield Evidence(zeros.values, zeros.duals), OPTIONAL


def _within(result: Result, sense: int) -> tuple[Progress, ...]:
    """Return the history without any bound that is better than the checker's."""

    def lowered(row: Progress) -> Progress:
        if row.bound is None or (
            result.bound is not None and sense * (result.bound - row.bound) >= 0
        ):
            return row
        return replace(row, bound=result.bound, gap=max(row.gap, result.gap))

    return tuple(map(lowered, result.history))
