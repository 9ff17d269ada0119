"""Finding out whether a solve that is in trouble has a solution at all.

The objective only disturbs the multipliers that prove infeasibility, and the constants only disturb
a ray. So each question gets a program of its own, which is solved once, when it is first asked.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gaugeopt.certificates import rays
from gaugeopt.certificates.certifier import Check
from gaugeopt.options import Options
from gaugeopt.program.lowering import lower, solution_of
from gaugeopt.program.program import Program
from gaugeopt.program.recession import recession_program
from gaugeopt.program.scales import Scales
from gaugeopt.program.scaling import scaled
from gaugeopt.solvers.gcg import ConditionalGradient
from gaugeopt.solvers.monitor import Ending, Monitor
from reductions.form import Solution
from reductions.reduction import Reduction

_FEASIBLE = 1e-8
"""The residual at which the constraints count as met. A contradiction can be far below ``tol``."""

_ITERATIONS = 100
"""A question that these do not settle is left open."""

_INFEASIBLE = Ending("infeasible", "The dual values prove that no point meets the constraints.")
_UNBOUNDED = Ending(
    "unbounded", "From a feasible point, the objective improves without limit along a ray."
)
_RAY_ALONE = Ending(
    "user_limit",
    "The objective improves without limit along a ray, but no feasible point was found. "
    "The problem is unbounded or infeasible.",
    True,
)
_FOUND = Ending("optimal", "The search found what it was for.")


class _NoDoubts:
    def if_resisting(self) -> None:
        return None

    def if_running_away(self) -> None:
        return None


class _FeasibilitySearch(ConditionalGradient):
    """Solves constraints alone, until they hold or their multipliers prove that they cannot."""

    proof: Solution

    def _verdict(self, check: Check) -> Ending | None:
        if check.primal.residual <= self._options.tol:
            return _FOUND
        evaluation = self._settle(check.evaluation) if self._program.spans else check.evaluation
        duals = rays.farkas_certificate(evaluation, self._scales, self._search())
        if duals is None:
            return None
        gauge, point = self._program.gauge, evaluation.point
        gradient = evaluation.problem.adjoint(duals)[0]
        own = gauge.with_multipliers(gradient, point.atoms)[1]
        if not own.size:
            own = np.array([max(gauge.polar(gradient, point.atoms, self._search()).estimate, 0.0)])
        self.proof = solution_of(self._program, point, duals, own)
        return _INFEASIBLE


class _RaySearch(ConditionalGradient):
    """Solves a recession program, until its point is a ray."""

    def _verdict(self, check: Check) -> Ending | None:
        return _UNBOUNDED if rays.is_ray(check.evaluation.point, self._scales) else None


class Diagnosis:
    """The `Doubts` about one program. ``constraints`` returns its problem without the objective."""

    def __init__(
        self,
        program: Program,
        constraints: Callable[[], Reduction],
        options: Options,
        started: float,
    ) -> None:
        self._program, self._constraints, self._started = program, constraints, started
        self._options = options

    def _limits(self, tol: float) -> tuple[Options, Monitor]:
        options = Options(
            "gcg", tol, _ITERATIONS, self._options.time_limit, seed=self._options.seed
        )
        return options, Monitor(options, 1, self._started, lambda progress: None)

    @cached_property
    def _feasibility(self) -> tuple[Ending, float]:
        """How the search for a feasible point ended, and its least residual."""
        reduction = self._constraints()
        if not reduction.model.terms:
            return _FOUND, 0.0
        options, monitor = self._limits(min(_FEASIBLE, self._options.tol))
        search = _FeasibilitySearch(
            scaled(lower(reduction.model)), options, monitor, None, _NoDoubts()
        )
        if (ending := search.run()) is _INFEASIBLE:
            ending = replace(ending, farkas=reduction.invert(search.proof).duals)
        return ending, min(record.residual for record in monitor.history)

    @cached_property
    def _has_ray(self) -> bool:
        recession = recession_program(Scales(self._program.majorant()))
        if recession is None:
            return False
        search = _RaySearch(recession, *self._limits(rays.CANCELLED / 100), None, _NoDoubts())
        return search.run() is _UNBOUNDED

    def if_resisting(self) -> Ending | None:
        ending = self._feasibility[0]
        return ending if ending.status == "infeasible" else None

    def if_running_away(self) -> Ending | None:
        if not self._has_ray:
            return None
        return self.if_resisting() or (
            _UNBOUNDED if self._feasibility[1] <= self._options.tol else _RAY_ALONE
        )
