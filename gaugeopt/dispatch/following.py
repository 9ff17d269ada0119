"""Solving one problem at many values of a Parameter. Importing this loads the kernels."""

import math
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from gaugeopt.dispatch.auditing import audited
from gaugeopt.dispatch.outcome import Outcome
from gaugeopt.dispatch.planning import plan
from gaugeopt.dispatch.running import run
from gaugeopt.dispatch.structured import until_accepted
from gaugeopt.gauges.protocols import Search
from gaugeopt.kernels.threads import serial_blas
from gaugeopt.operators.blocks import each
from gaugeopt.options import Options
from gaugeopt.program.lowering import lower
from gaugeopt.program.scales import Scales
from gaugeopt.result import attached
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.control.monitor import UNANSWERED
from gaugeopt.solvers.engine import Engine
from reductions.deadline import OutOfTime, waits_until
from reductions.errors import UnsupportedProblem
from reductions.hankel.mosaic import has_hankel_norm
from reductions.parametric import Family, family_of, has_limited_variables, probing, set_to

_PROHIBITIVE = 1e6
"""A weight this many times the natural one holds the gauge's variable at zero."""
_DIGITS = 1e-9


class Follower:
    """Holds a problem's operators, where the Parameter changes only the gauge's penalty."""

    def __init__(self, problem: Any, parameter: Any, options: Options) -> None:
        self._problem, self._parameter, self._options = problem, parameter, options
        self.family: Family | None = None
        if options.algorithm == "auto":
            self._options = replace(options, algorithm="structured")
        with probing(parameter, 1.0):
            self.plan = route = plan(problem, self._options)
            if route.route == "refused":
                self.plan = plan(problem, options)
        # A family lists a Hankel matrix, which only `lambda_max` needs.
        self._is_hankel = bool(route.reduction and has_hankel_norm(route.reduction.model))
        if route.route != "structured":
            self._options = options
        elif (
            family := family_of(problem, parameter, not options.restricts_factors)
        ) and not family.reduction.model.contradiction:
            self.family, self._program = family, lower(family.reduction.model)

    def limits(self) -> AbstractContextManager[None]:
        """Return a context for a whole path, which spares each point setting it up."""
        return serial_blas() if self.family else nullcontext()

    def limit_time(self, seconds: float | None) -> None:
        """Set the time limit of each later point."""
        self._options = replace(self._options, time_limit=seconds)

    def _waits_from(self, started: float) -> AbstractContextManager[None]:
        return waits_until(started + (self._options.time_limit or math.inf))

    def solve_at(self, value: float, start: Any) -> Outcome:
        started, family = time.perf_counter(), None if self._is_hankel else self.family
        has_attributes = has_limited_variables(self._problem)
        with set_to(self._parameter, value):
            if family is None or not value or has_attributes or not family.covers(value):
                route = plan(self._problem, self._options)
                outcome = run(self._problem, route, self._options, start, started)
            else:
                outcome = self._follow(family, value, start, started)
        result = attached(outcome.result, self._problem, time.perf_counter() - started)
        return replace(outcome, result=result)

    def _follow(self, family: Family, value: float, start: Any, started: float) -> Outcome:
        reduction = family.at(value)
        program = replace(self._program, model=reduction.model)
        program = program.with_block(family.block, penalty=family.penalty_at(value))
        with serial_blas(), self._waits_from(started):
            engine = Engine(self._options, started, lambda progress: None, reduction)
            return audited(self._problem, until_accepted(engine, program, start), self._options)

    def lambda_max(self) -> float:
        """Return the polar of the gradient at zero, in the Parameter's units."""
        try:
            with self._waits_from(time.perf_counter()):
                return self._lambda_max()
        except OutOfTime:
            raise TimeoutError(f"lambda_max was not found. {UNANSWERED.message}") from None

    def _lambda_max(self) -> float:
        family, name = self.family, self._parameter.name()
        refusal = UnsupportedProblem(
            f"lambda_max needs {name} to be only the weight of one norm, in a convex problem",
            remedy="Give path its values.",
        )
        if (
            family is None
            or family.slope_rate <= 0
            or family.radius_rate
            or not family.reduction.model.is_convex
        ):
            raise refusal
        program, scales, j = self._program, Scales(self._program), family.block
        slope = _PROHIBITIVE * scales.objective / scales.sizes[j]
        held = program.with_block(j, penalty=replace(program.penalties[j], slope=slope))
        with serial_blas():
            engine = Engine(
                Options("gcg", _DIGITS, seed=self._options.seed),
                time.perf_counter(),
                lambda progress: None,
                family.reduction,
            )
            best = (found := engine.run(held, None)).best
            if found.ending is UNANSWERED:
                raise OutOfTime
            is_solved = best and (best.is_done or best.gap <= self._options.tol)
            if best is None or len(each(best.point.atoms)[j].s) or not is_solved:
                raise ValueError(
                    f"No value of {name} makes the solution zero. Give path its values."
                )
            duals = best.all_duals(found.program)
            parts = [Lagrangian(scales, _DIGITS, None).smooth_problem(0.0).adjoint(duals)[0]]
            parts += [] if program.cost.matrix is None else [program.cost.matrix]
            if program.remote:
                operand = program.gauge.operand(best.point.atoms)
                free = found.program.written_free(best.point.free)
                parts.append(program.remote.at(operand, free).matrix)
            polar = self._polar(j, each(program.total(parts))[j], each(best.point.atoms)[j])
            if program.shares is not None:
                polar -= program.shares[j] * float(best.gauge_duals[-1][0])
        least = max(polar - family.penalty_at(0.0).slope, 0.0) / family.slope_rate
        with probing(self._parameter, least):
            if not family.covers(least):
                raise refusal
        return least

    def _polar(self, block: int, gradient: Any, zero: Any) -> float:
        """Return an upper bound, after raising the estimate until it has many digits."""
        gauge, rng = each(self._program.gauge)[block], np.random.default_rng(self._options.seed)
        polar = gauge.polar(gradient, zero, Search(4, 12, None, rng, lambda: False))
        estimate = polar.estimate
        while True:
            bound, witness = polar.prove(estimate + _DIGITS * abs(estimate), True)
            if witness is None or not witness.s.max() > estimate:
                return bound
            estimate = witness.s.max()
