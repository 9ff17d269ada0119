"""The cone route: turns of SCS, Clarabel, QICS and our own methods at one cone program."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeVar

import cvxpy as cp
import numpy as np

from gaugeopt.checker import conic
from gaugeopt.checker.conic import ConeProgram
from gaugeopt.checker.tangents import Tangent
from gaugeopt.checker.verdicts import TIGHTER
from gaugeopt.conic.interior.sides import Pair
from gaugeopt.conic.splitting.stepping import Splitting
from gaugeopt.dispatch.attempts import Attempt
from gaugeopt.dispatch.cones.coordinates import Coordinates, around, by_data
from gaugeopt.dispatch.cones.duals import Lifting
from gaugeopt.dispatch.cones.entropic import run_qics
from gaugeopt.dispatch.cones.inside import inside, is_slow_to_repair
from gaugeopt.dispatch.cones.judging import Judge, Proposal
from gaugeopt.dispatch.cones.listed import Listed
from gaugeopt.dispatch.cones.solvers import (
    LEAST_SECONDS,
    Iterate,
    Request,
    Workspaces,
    run_clarabel,
    run_scs,
)
from gaugeopt.dispatch.cones.splitting import Runs
from gaugeopt.dispatch.cones.starts import Given, first_pair, multipliers_of
from gaugeopt.dispatch.cones.stepping import Steps
from gaugeopt.dispatch.cones.waiting import awaited
from gaugeopt.dispatch.estimates import ACTIVE, INTERIOR, OWN, QICS, SPLITTING
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome, better
from gaugeopt.kernels.threads import serial_blas
from gaugeopt.options import Options, Progress
from gaugeopt.solvers.control.allowance import BRIEF
from gaugeopt.solvers.control.monitor import INTERRUPTED
from reductions import deadline
from reductions.deadline import OutOfTime

if TYPE_CHECKING:
    from gaugeopt.conic.interior.stepping import CentralPath

_SCS_HEADROOM = 0.01
"""SCS is asked for this share of the tolerance, since it judges all rows by the largest."""
_TINY_ENTRIES, _TINY_HEADROOM = 200, 1e-5
"""With this few coefficients, compiling takes longer than solving to this share of it."""
_ROUNDS, _TIGHTENING = 4, 0.03
"""How often SCS is run while its answer is refused, and by what its tolerance shrinks."""
_CLARABEL_ACCURACY = 1e-12
"""Each further digit costs an interior-point method about one iteration."""
_STAGES, _STAGE_ACCURACY = 8, 1e-4
"""Clarabel restarts so often in the coordinates of its last point, for these digits each time."""
_PATIENCE = 2
"""A solver's turn ends after so many answers in a row that fail to halve the gap."""
_SCS_ITERATIONS, _CLARABEL_ITERATIONS = 100_000, 200
"""The solvers' own limits."""
_LEAST_ROUNDS, _MOST_ROUNDS = 6, 20
"""Active sets that have not settled after as many factors as Clarabel needs seldom do."""
_POLISHING_ROUNDS, _QUICK_FACTOR = 3, 0.01
"""Clarabel's answer gets so many rounds of active sets, if each takes at most so many seconds."""
_REPAIR_SECONDS = 1.0
"""The checker may always spend this long on a factorisation."""
_SCS_BLIND_STEPS = 25
"""SCS looks at its clock once in so many iterations."""
_ANALYSIS = 1e-6
"""Seconds to analyse each coefficient and row."""
_QICS_ACCURACY = 1e-11
"""A tangent's bound is only as accurate as the point, which has about half the gap's digits."""
_Method = TypeVar("_Method")


@dataclass(frozen=True)
class _Turn:
    """One solver's share of the solve: it ends at an iteration count or a time."""

    attempt: Attempt
    iterations: float
    end: float = math.inf

    @property
    def solver(self) -> str:
        return self.attempt.solver


class ConeRoute:
    """Gives the solvers turns at one cone program, and counts their iterations together."""

    def __init__(
        self, judge: Judge, options: Options, start: object, started: float, workspaces: Workspaces
    ) -> None:
        self._options, self._deadline = options, started + (options.time_limit or math.inf)
        self._judge, self._workspaces, self.problem = judge, workspaces, judge.problem
        self._limit = math.inf if options.max_iters is None else options.max_iters
        self._start = start if isinstance(start, Iterate) else None
        self._given = start if isinstance(start, Given) else None
        self._used, self._least_error = 0, math.inf
        self._is_interrupted, self._started = False, started
        self._history: list[Progress] = []
        self._plain_runs = 0
        """Clarabel's in the given coordinates, which a later turn need not repeat."""

    @cached_property
    def path(self) -> "CentralPath":
        return self._path(self._judge.problem)

    @cached_property
    def splitting(self) -> Splitting:
        return self._analysed(Splitting, self._judge.problem)

    def _analysed(
        self, method: Callable[[ConeProgram, float], _Method], problem: ConeProgram
    ) -> _Method:
        seconds = _ANALYSIS * (problem.A.nnz + len(problem.b)) * (self._deadline < math.inf)
        return awaited(partial(method, problem, self._judge.zero()), seconds, self._deadline)

    def _path(self, problem: ConeProgram) -> "CentralPath":
        from gaugeopt.conic.interior.stepping import CentralPath

        return self._analysed(CentralPath, problem)

    def solve(self, attempt: Attempt) -> Outcome:
        """Run one solver. If it falls short before a limit of the user's, it has stalled.

        A splitting's turn is counted in iterations, so that a repeated solve gives the same answer.
        Clarabel cannot resume a run, so its turn ends between two, by the clock.
        """
        assert attempt.cost
        solver, turn = (
            attempt.solver,
            _Turn(attempt, self._limit, time.perf_counter() + attempt.turn),
        )
        if solver in (cp.SCS, SPLITTING) and (attempt.turn < math.inf or self._limit == math.inf):
            iterations = min(attempt.turn / attempt.cost.step, _SCS_ITERATIONS)
            turn = _Turn(attempt, min(self._limit, self._used + iterations))
        if solver == ACTIVE:
            rounds = min(max(attempt.turn / attempt.cost.step, _LEAST_ROUNDS), _MOST_ROUNDS)
            turn = _Turn(attempt, min(self._limit, self._used + rounds))
        self._history = []
        afforded = min(attempt.seconds, (self._deadline - time.perf_counter()) / 4)
        self._judge.allow_factors(attempt.cost.serial <= max(afforded, _REPAIR_SECONDS))
        with np.errstate(all="ignore"):
            outcome = self._best(self._judge.problem, turn, partial(self._judged, turn))
            if self._judge.face and outcome.result.status == "optimal":
                outcome = self._with_own_duals(outcome, turn)
        result = replace(outcome.result, iterations=self._used)
        if self._history:
            result = replace(
                result, history=tuple(self._history), iterations=self._history[-1].iteration
            )
        if isinstance(form := self._judge.form, Listed) and result._values:
            result = replace(
                result, _start=multipliers_of(form, self._judge.whole(outcome.state.y))
            )
        if (error := max(result.gap, result.residual)) < self._least_error:
            # Near a cone's boundary Clarabel stalls, where SCS's projections can still gain.
            self._least_error = error
            self._start = outcome.state if solver != cp.SCS else self._start
        if outcome.is_settled:
            return replace(outcome, result=result)
        if self._is_interrupted:
            result = replace(result, status="user_limit", message=INTERRUPTED.message)
            return replace(outcome, result=result, interrupted=True)
        if self._used < self._limit and time.perf_counter() < self._deadline:
            return replace(outcome, result=result, stalled=True)
        limit = "time" if self._used < self._limit else "iteration"
        message = f"{self._judge.name(solver)} reached the {limit} limit."
        value = result.value if result._values else math.nan
        result = replace(result, status="user_limit", value=value, message=message)
        return replace(outcome, result=result, duals=outcome.duals if result._values else {})

    def _with_own_duals(self, outcome: Outcome, turn: _Turn) -> Outcome:
        """A face's can be lifted into the user's cones. Many steps may need a plain solve's."""
        judge, proof = self._judge, outcome.proof
        assert proof and judge.face
        written, tol = judge.form.program, self._options.tol
        lifting = Lifting(judge.face, proof.parts["low"], written.slopes(proof.parts["x"]))
        y = lifting.lifted(TIGHTER * tol)
        if lifting.error(y) > tol and not self._is_over(turn):
            if turn.solver == SPLITTING:
                most = min(turn.iterations, 2 * self.splitting.count + self._used)
                turn = replace(turn, iterations=most)
            found = (
                own.iterate for own in itertools.islice(self._proposals(written, turn), _PATIENCE)
            )
            plain = next((own for own in found if own.claim == "optimal"), None)
            if plain and np.isfinite(plain.y).all():
                y = min(y, plain.y, key=lifting.error)
        proof = proof._replace(parts={**proof.parts, "y": y})
        return replace(outcome, duals=judge.form.duals(y, False), proof=proof)

    def _is_over(self, turn: _Turn) -> bool:
        is_spent = self._is_interrupted or self._used >= turn.iterations
        return is_spent or time.perf_counter() >= min(turn.end, self._deadline)

    def _best(
        self, problem: ConeProgram, turn: _Turn, judge: Callable[[Proposal], Outcome]
    ) -> Outcome:
        """Go on until a bound or a ray is proved, and keep the best answer meanwhile."""
        best, patience = None, _PATIENCE
        for proposal in self._proposals(problem, turn):
            outcome = judge(proposal)
            is_progress = best is None or outcome.result.gap < best.result.gap / 2
            patience = _PATIENCE + proposal.is_hasty if is_progress else patience - 1
            best = outcome if best is None else better(best, outcome)
            if not patience and turn.solver not in OWN:
                break
            if (best.is_settled and best.result.evidence != "settled") or self._is_over(turn):
                break
        return best or self._judge.without_point("user_limit", turn.solver, "{} found no point.")

    def _proposals(self, problem: ConeProgram, turn: _Turn) -> Iterator[Proposal]:
        with suppress(OutOfTime):
            ways = {
                cp.SCS: self._by_scs,
                cp.CLARABEL: self._by_clarabel,
                INTERIOR: self._by_interior,
                SPLITTING: self._by_splitting,
                QICS: self._by_qics,
                ACTIVE: self._by_active_sets,
            }
            yield from ways[turn.solver](problem, turn)

    def _report(self, count: int, value: float, miss: float) -> None:
        """These methods' points have all the rank that the cones allow."""
        rank, seconds = (
            max(self._judge.problem.cones.orders, default=0),
            time.perf_counter() - self._started,
        )
        row = Progress(count, self._judge.sense * value, None, math.inf, miss, rank, seconds)
        self._history.append(row)
        Log(self._options.verbose).progress(row)

    def _allowed(self, turn: _Turn, steps: int) -> int:
        """Count so many more steps, or as many of them as the turn has left."""
        assert turn.attempt.cost
        if self._is_over(turn) or not deadline.allows(turn.attempt.cost.step):
            return 0
        self._used += (steps := math.ceil(min(steps, turn.iterations - self._used)))
        return steps

    def _by_interior(self, problem: ConeProgram, turn: _Turn) -> Iterator[Proposal]:
        from gaugeopt.conic.interior.stepping import STARTS

        path = self.path if problem is self._judge.problem else self._path(problem)
        for start in STARTS:
            steps = Steps(
                path,
                start,
                self._options.tol,
                lambda step: self._report(len(self._history), step.value, step.miss),
                lambda: bool(self._allowed(turn, 1)),
            )
            for proposal in steps.proposals():
                self._is_interrupted = steps.is_interrupted
                yield proposal

    def _by_splitting(self, problem: ConeProgram, turn: _Turn) -> Iterator[Proposal]:
        """A later turn goes on from the end of this one."""
        is_own = problem is self._judge.problem
        method = self.splitting if is_own else self._analysed(Splitting, problem)
        if not method.count:
            begin = partial(method.start, self._near() if is_own else None, self._options.tol)
            awaited(begin, method.equations.factoring * (self._deadline < math.inf), self._deadline)
        whole = _Turn(turn.attempt, self._limit)
        runs = Runs(
            method,
            self._options.tol,
            lambda step: self._report(method.count, step.value, step.miss),
            lambda steps, is_near: self._allowed(whole if is_near and is_own else turn, steps),
        )
        for proposal in runs.proposals():
            self._is_interrupted = runs.is_interrupted
            yield proposal
        self._is_interrupted = runs.is_interrupted

    def _near(self) -> Pair | None:
        """Return the start that was given, or else the last solve's end, if either fits."""
        judge, start = self._judge, self._start
        if self._given and isinstance(judge.form, Listed) and not judge.face:
            return first_pair(judge.form, self._given)
        fits = (
            start
            and start.claim == "optimal"
            and (len(start.y), len(start.x)) == judge.problem.A.shape
        )
        return Pair(start.x, start.y, start.s) if start and fits else None

    def _by_active_sets(self, problem: ConeProgram, turn: _Turn) -> Iterator[Proposal]:
        assert turn.attempt.cost
        if near := self._near():
            method = self._workspaces.active_sets(problem)
            solve = partial(method.solve, problem, near, lambda: bool(self._allowed(turn, 1)))
            if pair := awaited(solve, turn.attempt.cost.step, self._deadline):
                yield Proposal(Iterate("optimal", *pair, 0, True), None, is_exact=True)

    def _polished(self, problem: ConeProgram, near: Iterate) -> Iterator[Proposal]:
        rounds = iter(range(_POLISHING_ROUNDS, -1, -1))
        method, start = self._workspaces.active_sets(problem), Pair(near.x, near.y, near.s)
        if pair := method.solve(problem, start, lambda: bool(next(rounds))):
            yield Proposal(Iterate("optimal", *pair, 0, True), None, is_hasty=True, is_exact=True)

    def _by_qics(self, problem: ConeProgram, turn: _Turn) -> Iterator[Proposal]:
        """Yield its point, with the multipliers of the program that has the tangents there."""
        x, count = run_qics(
            problem, self._request(turn, _QICS_ACCURACY, _QICS_ACCURACY, _CLARABEL_ITERATIONS)
        )
        self._used += count
        if x is None:
            return
        s, tangent = problem.b - problem.A @ x, Tangent(problem, x)
        s[: problem.cones.zero] = 0.0
        # These steps serve the proof, so they count against no limit but that of time.
        used, unlimited = self._used, _Turn(turn.attempt, math.inf)
        for found in self._by_interior(tangent.program, unlimited):
            self._used, self._history = used, []
            y = tangent.undone(found.iterate.y)
            yield Proposal(Iterate("optimal", x, y, s, count, True), None)

    def _request(self, turn: _Turn, relative: float, absolute: float, most: float) -> Request:
        options, cost = self._options, turn.attempt.cost
        assert cost
        seconds = max(self._deadline - time.perf_counter(), LEAST_SECONDS)
        if turn.solver == cp.SCS and seconds < _SCS_BLIND_STEPS * cost.step:
            most = min(most, seconds / cost.step)
        settings = options.settings if turn.solver == (options.solver or cp.SCS) else {}
        if not (turn.attempt.is_factored or "linear_solver" in settings):
            settings = {**settings, "use_indirect": True}
        count = int(max(min(turn.iterations - self._used, most), 1))
        return Request(
            *(relative, absolute, count, seconds, bool(options.verbose), settings),
            *(cost.setup, self._deadline),
        )

    def _by_scs(self, problem: ConeProgram, turn: _Turn) -> Iterator[Proposal]:
        """Yield SCS's answers at ever tighter tolerances."""
        is_tiny = problem.A.nnz <= _TINY_ENTRIES
        loosest = relative = self._options.tol * (_TINY_HEADROOM if is_tiny else _SCS_HEADROOM)
        sizes = [float(np.abs(v).max()) for v in (problem.b, problem.c) if v.any()]
        scale, is_own = min(1.0, *sizes, math.prod(sizes)), problem is self._judge.problem
        start, answers = self._start if is_own else None, []
        is_slow = problem.may_factor and is_slow_to_repair(problem.cones.psd)
        for _ in range(_ROUNDS):
            relative = max(relative, _CLARABEL_ACCURACY)
            request = self._request(turn, relative, relative * scale, math.inf)
            answers.append(start := run_scs(problem, request, start, self._workspaces))
            self._used += start.iterations
            self._start = start if is_own else self._start
            is_tighter = start.converged and relative <= TIGHTER * loosest
            inner = partial(self._inside, problem, turn, request, start) if is_slow else None
            yield Proposal(start, (lambda: answers[0]) if is_tighter else None, inner=inner)
            if not start.converged or start.claim != "optimal":
                return
            relative, scale = relative * _TIGHTENING, scale * _TIGHTENING

    def _inside(
        self, problem: ConeProgram, turn: _Turn, last: Request, near: Iterate
    ) -> tuple[Iterate, Iterate] | None:
        """These iterations serve the proof, so they count against no limit but that of time."""
        most = max(self._used / 2, 2 * _SCS_BLIND_STEPS)
        request = self._request(_Turn(turn.attempt, math.inf), last.relative, last.absolute, most)
        solve = partial(
            run_scs, request=replace(request, verbose=False), start=near, workspace=self._workspaces
        )
        with suppress(OutOfTime):
            return inside(problem, near, self._options.tol, solve)
        return None

    def _by_clarabel(self, problem: ConeProgram, turn: _Turn) -> Iterator[Proposal]:
        """Yield Clarabel's answers in the given coordinates, the data's, and its own points'."""

        def run(coordinates: Coordinates | None, accuracy: float) -> Iterate:
            request = self._request(turn, accuracy, accuracy, _CLARABEL_ITERATIONS)
            try:
                found = run_clarabel(
                    coordinates.applied(problem) if coordinates else problem, request
                )
            except OutOfTime:
                return Iterate("solver_error", problem.c, problem.b, problem.b, 0, False)
            self._used += found.iterations
            return coordinates.undone(found, problem.cones.zero) if coordinates else found

        rough = max(_SCS_HEADROOM * self._options.tol, _CLARABEL_ACCURACY / TIGHTER)
        is_own, cost = problem is self._judge.problem, turn.attempt.cost
        assert cost
        if problem.A.nnz > _TINY_ENTRIES and not (is_own and self._plain_runs):
            self._plain_runs += is_own
            # Where all rows are linear, the active set spares some digits and both repairs.
            may_polish = not len(problem.cones.lengths) and cost.serial <= _QUICK_FACTOR
            first = run(None, rough if may_polish else max(TIGHTER * rough, _CLARABEL_ACCURACY))
            if may_polish and first.converged and first.claim == "optimal":
                yield from self._polished(problem, first)
            yield Proposal(first, None, is_hasty=True)
        if not is_own or self._plain_runs < 2:
            self._plain_runs += is_own
            yield Proposal(run(None, _CLARABEL_ACCURACY), lambda: run(None, rough))
        even = by_data(problem)
        yield Proposal(run(even, _CLARABEL_ACCURACY), lambda: run(even, rough))
        points = [run(even, _STAGE_ACCURACY)]
        points = points if points[0].claim == "optimal" else [run(None, _STAGE_ACCURACY)]
        for _ in range(_STAGES):
            if self._is_over(turn) or not (near := around(problem, points[-1], even)):
                return
            points.append(run(near, _STAGE_ACCURACY))
            yield Proposal(points[-1], (lambda: points[-2]) if points[-1].converged else None)

    def _judged(self, turn: _Turn, proposal: Proposal) -> Outcome:
        """Threads would only slow a repair's small products."""
        with nullcontext() if proposal.is_exact else serial_blas():
            return self._verdict(turn, proposal)

    def _verdict(self, turn: _Turn, proposal: Proposal) -> Outcome:
        """A solver that misses a faint ray runs along it, so any vector is also tried as a ray."""
        judge, iterate, solver = self._judge, proposal.iterate, turn.solver
        outcome = judge.point(proposal, solver)
        is_point = iterate.claim == "optimal"
        is_early = is_point and proposal.share == BRIEF
        if outcome.is_settled or iterate.claim == "solver_error" or is_early:
            return outcome
        if iterate.claim != "unbounded" and outcome.is_doubtful:
            found = judge.infeasibility(iterate, solver)
            if found.is_settled or not is_point:
                return found
        if iterate.claim != "infeasible" and outcome.result.bound is None and judge.is_ray(iterate):
            return self._best(
                judge.problem.without_objective(), turn, partial(self._start_of_ray, solver)
            )
        if is_point:
            return outcome
        return judge.without_point(
            "unbounded_inaccurate", solver, "{}'s ray could not be made exact."
        )

    def _start_of_ray(self, solver: str, proposal: Proposal) -> Outcome:
        """A ray of descent proves nothing without a feasible point."""
        judge, found = self._judge, proposal.iterate
        if (
            found.claim == "optimal"
            and conic.upper_side(judge.problem, found.x, found.s, found.y, judge.expired).is_proved
        ):
            return judge.without_point(
                "unbounded",
                solver,
                "From a feasible point, the objective improves without limit along a ray.",
            )
        if (
            found.claim == "infeasible"
            and (outcome := judge.infeasibility(found, solver)).is_settled
        ):
            return outcome
        message = "{} found a ray of descent, but no feasible point."
        return judge.without_point("unbounded_inaccurate", solver, message)
