"""The cone route: SCS or Clarabel on CVXPY's cone program, believed only after a recheck."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from gaugeopt.dispatch.cones.balancing import Balancing
from gaugeopt.dispatch.cones.compiling import Canonical, Source, semidefinite
from gaugeopt.dispatch.cones.point_check import Verdict, recheck
from gaugeopt.dispatch.cones.program import ConeProgram, Iterate
from gaugeopt.dispatch.cones.ray_check import is_ray_of_descent, proof_of_infeasibility, sound_rows
from gaugeopt.dispatch.cones.solvers import (
    Request,
    Scaling,
    run_clarabel,
    run_scs,
    scaling_by_data,
    scaling_by_point,
)
from gaugeopt.dispatch.outcome import Outcome, better, without_point
from gaugeopt.options import Options
from gaugeopt.result import Result

_SCS_HEADROOM = 0.01
"""SCS is asked for this share of the tolerance, since it judges all rows by the largest."""
_TINY_ENTRIES, _TINY_HEADROOM = 200, 1e-5
"""With this few coefficients, compiling takes longer than solving to this share of it."""
_ROUNDS, _TIGHTENING = 4, 0.03
"""How often SCS is run while its answer fails the check, and by what its tolerance shrinks."""
_CLARABEL_ACCURACY = 1e-12
"""Each further digit costs an interior-point method about one iteration."""
_SCS_ITERATIONS, _CLARABEL_ITERATIONS = 100_000, 200
"""The solvers' own limits."""
_SECOND_ITERATIONS = 10_000
"""The most that go to a second look at an answer, with dependent features pulled apart."""
_NOISE_SHARE = 0.1
"""A variable may be zero if every entry is below this share of the tolerance, in its units."""
_LEAST_SIZE = 1e-3
"""When Clarabel is given a point's own scale, a zero entry counts as this share of its unit."""
_REFINEMENTS = 3
"""Each solve in the units of the last answer gains a few digits, until rounding ends that."""
_UNEVEN = 100.0
"""On real tables whose columns differ by this factor, SCS needs up to ten times the iterations."""
_LEAST_SECONDS = 1e-6
"""A time limit that has passed. To SCS, zero would mean none."""
_NAMES = {cp.SCS: "SCS", cp.CLARABEL: "Clarabel"}


@dataclass(frozen=True)
class _Turn:
    """One solver's share of the solve: it ends at an iteration count or a time."""

    solver: str
    iterations: float
    deadline: float


class ConeRoute:
    """Gives the solvers turns at one cone program, and counts their iterations together."""

    def __init__(self, source: Source, options: Options, start: object, started: float) -> None:
        self._source, self._options = source, options
        self._canonical = Canonical(source, options)
        self._deadline = started + (options.time_limit or math.inf)
        self._limit = math.inf if options.max_iters is None else options.max_iters
        self._start = start if isinstance(start, Iterate) else None
        self._used, self._least_error = 0, math.inf

    @property
    def is_uneven(self) -> bool:
        """Whether the columns are in units so different that SCS is likely to be slow."""
        columns = self._canonical.program.constraints.T
        sizes = columns.row_maxima(columns.weights)
        return bool(sizes.max(initial=0.0) > _UNEVEN * sizes.min(where=sizes > 0, initial=np.inf))

    def solve(self, solver: str, iterations: float = math.inf, time_share: float = 1.0) -> Outcome:
        """Run SCS or Clarabel. If it falls short before a limit of the user's, it has stalled."""
        now = time.perf_counter()
        last = min(self._limit, self._used + min(iterations, _SCS_ITERATIONS))
        if solver == cp.SCS and iterations == math.inf and self._limit < math.inf:
            last = self._limit
        turn = _Turn(solver, last, now + time_share * (self._deadline - now))
        with np.errstate(all="ignore"):
            outcome = self._best(self._canonical.program, turn, self._judged)
            if outcome.result.status == "optimal" and (lower := self._refuted(outcome, turn)):
                return replace(lower, result=replace(lower.result, iterations=self._used))
        result = replace(outcome.result, iterations=self._used)
        if (error := max(result.gap, result.residual)) < self._least_error:
            # Near a cone's boundary Clarabel stalls, where SCS's projections can still gain.
            self._least_error = error
            self._start = outcome.state if solver == cp.CLARABEL else self._start
        if outcome.is_settled:
            return replace(outcome, result=result)
        if self._used < self._limit and time.perf_counter() < self._deadline:
            return replace(outcome, result=result, stalled=True)
        limit = "time" if self._used < self._limit else "iteration"
        message = f"{_NAMES[solver]} reached the {limit} limit. No bound is proved."
        value = result.value if result._values else math.nan
        result = replace(result, status="user_limit", value=value, message=message)
        return replace(outcome, result=result, duals=outcome.duals if result._values else {})

    def _refuted(self, outcome: Outcome, turn: _Turn) -> Outcome | None:
        """Return a better point than an optimal one, if nearly dependent features hid it.

        Pulling them apart magnifies rounding, so only the user's objective at a point is believed,
        and that only as far as its own rounding allows.
        """
        source, last = self._source, min(self._limit, self._used + _SECOND_ITERATIONS)
        if self._used >= last or not (separated := self._canonical.separated(source)):
            return None
        other = copy.copy(self)
        other._canonical, other._start = separated, None
        found = other._best(
            separated.program, _Turn(turn.solver, last, self._deadline), other._point
        )
        self._used, result = other._used, found.result
        if not (result._values and result.residual <= self._options.tol):
            return None
        low, high = (
            source.sense * v for v in (source.value(result._values, math.nan), outcome.result.value)
        )
        program = self._canonical.program
        low += program.rounding(separated.unseparated(found.state.x), found.state.y)
        verdict = recheck(program, outcome.state)
        if not (low < high and verdict.width(low, high) > self._options.tol):
            return None
        message = f"Some features are nearly dependent, and were pulled apart. {result.message}"
        return replace(found, result=replace(result, message=message), state=outcome.state)

    def _best(
        self, program: ConeProgram, turn: _Turn, judge: Callable[[Iterate, _Turn], Outcome]
    ) -> Outcome:
        best = None
        for iterate in (self._by_scs if turn.solver == cp.SCS else self._by_clarabel)(
            program, turn
        ):
            self._used += iterate.iterations
            outcome = judge(iterate, turn)
            best = outcome if best is None else better(best, outcome)
            is_over = self._used >= turn.iterations or time.perf_counter() >= turn.deadline
            if best.is_settled or is_over:
                break
        assert best
        return best

    def _request(self, turn: _Turn, relative: float, absolute: float, most: float) -> Request:
        options = self._options
        return Request(
            relative,
            absolute,
            int(max(min(turn.iterations - self._used, most), 1)),
            max(turn.deadline - time.perf_counter(), _LEAST_SECONDS),
            bool(options.verbose),
            options.settings if turn.solver == (options.solver or cp.SCS) else {},
        )

    def _by_scs(self, program: ConeProgram, turn: _Turn) -> Iterator[Iterate]:
        """Yield SCS's answers at ever tighter tolerances."""
        is_tiny = program.A.nnz <= _TINY_ENTRIES
        relative = self._options.tol * (_TINY_HEADROOM if is_tiny else _SCS_HEADROOM)
        sizes = [float(np.abs(v).max()) for v in (program.b, program.c) if v.any()]
        scale, is_own = min(1.0, *sizes, math.prod(sizes)), program is self._canonical.program
        start = self._start if is_own else None
        for _ in range(_ROUNDS):
            relative = max(relative, _CLARABEL_ACCURACY)
            start = run_scs(
                program, self._request(turn, relative, relative * scale, math.inf), start
            )
            self._start = start if is_own else self._start
            yield start
            if not start.converged or start.claim != "optimal":
                return
            relative, scale = relative * _TIGHTENING, scale * _TIGHTENING

    def _by_clarabel(self, program: ConeProgram, turn: _Turn) -> Iterator[Iterate]:
        """Yield Clarabel's answers in the given units, the data's, and those of its answers."""

        def run(scaled: ConeProgram) -> Iterate:
            accuracy = _CLARABEL_ACCURACY
            return run_clarabel(
                scaled, self._request(turn, accuracy, accuracy, _CLARABEL_ITERATIONS)
            )

        def run_scaled(given: ConeProgram, scaling: Scaling) -> Iterate:
            return scaling.undone(run(scaling.applied(given)))

        def refined(point: Iterate) -> Iterator[Iterate]:
            for _ in range(_REFINEMENTS):
                balancing = Balancing.at(program, point.s)
                balanced = balancing.applied(program)
                verdict = recheck(balanced, balancing.done(point))
                value = max(abs(verdict.high - program.offset), verdict.zero_size)
                if not math.isfinite(value):
                    return
                sizes = np.maximum(np.abs(point.x), _LEAST_SIZE * verdict.units)
                scaling = scaling_by_point(balanced, sizes, value)
                yield (point := balancing.undone(run_scaled(balanced, scaling)))
                if point.claim != "optimal":
                    return

        yield (first := run(program))
        yield (second := run_scaled(program, scaling_by_data(program)))
        for rough in (second, first):
            if rough.claim != "optimal":
                continue
            if not math.isfinite(recheck(program, rough).high):
                continue
            # A large mean leaves the constants once the origin is near the solution.
            centred = program.centred(rough.x)
            step = run_scaled(centred, scaling_by_data(centred))
            yield replace(step, x=step.x + rough.x) if step.claim == "optimal" else step
            yield from refined(rough)

    def _judged(self, iterate: Iterate, turn: _Turn) -> Outcome:
        if iterate.claim == "unbounded":
            return self._unbounded(iterate, turn)
        if iterate.claim != "optimal":
            outcome = self._infeasible(iterate, turn)
            if outcome.is_settled or iterate.claim != "infeasible":
                return outcome
            return better(outcome, self._by_relaxing(iterate, turn) or outcome)
        program, outcome = self._canonical.program, self._point(iterate, turn)
        if outcome.is_settled:
            return outcome
        # A solver that misses a faint ray runs along it, so its point may be the proof.
        if proof := proof_of_infeasibility(program, iterate):
            return self._infeasible(proof, turn)
        return self._unbounded(iterate, turn) if is_ray_of_descent(program, iterate) else outcome

    def _point(self, iterate: Iterate, turn: _Turn) -> Outcome:
        """Judge an iterate as a point, and never as a ray."""
        if iterate.claim != "optimal":
            return self._without_point("solver_error", turn, "{} found no point.")
        program, tol = self._canonical.program, self._options.tol
        point = self._canonical.onto_cones(iterate)
        verdict = recheck(program, point)
        quiet = self._canonical.without_noise(point, _NOISE_SHARE * tol * verdict.units)
        if quiet and (outcome := self._at(quiet, recheck(program, quiet), turn)).is_settled:
            return replace(outcome, state=iterate)
        return replace(self._at(point, verdict, turn), state=iterate)

    def _at(self, point: Iterate, verdict: Verdict, turn: _Turn) -> Outcome:
        """Return the outcome at a point, with the user's own objective evaluated there."""
        source, sense, name = self._source, self._source.sense, _NAMES[turn.solver]
        solution = self._canonical.solution(point)
        values = semidefinite(source.clean, solution.primal_vars)
        value = source.value(values, solution.opt_val)
        program = self._canonical.program
        gap = verdict.gap(sense * value, source.least if program.c.any() else program.offset)
        gap, residual = (math.inf if math.isnan(v) else v for v in (gap, verdict.residual))
        certified = max(gap, residual) <= self._options.tol
        message = (
            f"No bound is proved: the status rests on {name}'s residuals and gap, which were "
            f"recomputed row by row and are {'' if certified else 'not '}within the tolerance."
        )
        result = Result(
            status="optimal" if certified else "optimal_inaccurate",
            value=value,
            bound=None,
            gap=gap,
            residual=residual,
            certified=certified,
            algorithm=turn.solver.lower(),
            iterations=0,
            solve_time=0.0,
            history=(),
            message=message,
            _values=values,
        )
        duals = source.duals(solution.dual_vars)
        return Outcome(result, duals, dual_objective=sense * verdict.dual_objective)

    def _without_point(self, status: str, turn: _Turn, message: str) -> Outcome:
        message = message.format(_NAMES[turn.solver])
        return without_point(status, self._source.sense, turn.solver.lower(), message)

    def _infeasible(self, iterate: Iterate, turn: _Turn) -> Outcome:
        if iterate.claim != "infeasible":
            return self._without_point("solver_error", turn, "{} found no point and no ray.")
        if proof := proof_of_infeasibility(self._canonical.program, iterate):
            status, message = "infeasible", "{}'s Farkas certificate holds in every column."
        else:
            status, message = "infeasible_inaccurate", "{}'s Farkas certificate fails the recheck."
        duals = self._source.duals(self._canonical.solution(proof or iterate).dual_vars)
        return replace(self._without_point(status, turn, message), duals=duals)

    def _by_relaxing(self, iterate: Iterate, turn: _Turn) -> Outcome | None:
        """Look for a Farkas certificate without the cones that spoilt this one."""
        program = self._canonical.program
        rows = sound_rows(program, iterate)
        if rows.all() or not rows.any() or self._used >= turn.iterations:
            return None

        def judge(found: Iterate, turn: _Turn) -> Outcome:
            y = np.zeros(len(rows))
            y[rows] = found.y
            return self._infeasible(replace(found, y=y), turn)

        return self._best(program.relaxed(rows), turn, judge)

    def _unbounded(self, iterate: Iterate, turn: _Turn) -> Outcome:
        """Check a ray, and then look for the feasible point that it has to start from."""
        program = self._canonical.program
        if self._source.least > -math.inf or not is_ray_of_descent(program, iterate):
            return self._without_point("unbounded_inaccurate", turn, "{}'s ray fails the recheck.")
        constraints = program.without_objective()

        def judge(found: Iterate, turn: _Turn) -> Outcome:
            if found.claim == "infeasible":
                return self._infeasible(found, turn)
            if (
                found.claim == "optimal"
                and recheck(constraints, found).residual <= self._options.tol
            ):
                message = "{} found a feasible point, and a ray of descent that holds in every row."
                return self._without_point("unbounded", turn, message)
            message = "{} found a ray of descent, but no feasible point."
            return self._without_point("unbounded_inaccurate", turn, message)

        return self._best(constraints, turn, judge)
