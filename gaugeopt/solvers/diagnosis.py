"""Finding out whether a solve that is in trouble has a solution at all.

The objective only disturbs the multipliers that prove infeasibility, and the constants only disturb
a ray. So each question gets a program of its own, which is solved once, when it is first asked.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gaugeopt.certificates import rays
from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges import extras
from gaugeopt.options import Options
from gaugeopt.program.lowering import lower, solution_of
from gaugeopt.program.pairing import is_paired
from gaugeopt.program.program import Program
from gaugeopt.program.recession import recession_program
from gaugeopt.program.scales import Scales
from gaugeopt.program.scaling import scaled
from gaugeopt.solvers.algorithms.gcg import Variation, conditional_gradient
from gaugeopt.solvers.algorithms.interior import Verdict, interior
from gaugeopt.solvers.control.monitor import Ending, Monitor
from gaugeopt.solvers.control.pace import Pace
from gaugeopt.solvers.costs import interior as costs
from gaugeopt.solvers.costs.choice import may_run
from gaugeopt.solvers.workspace import Workspace
from reductions.reduction import Reduction

_FEASIBLE = 1e-8
"""The residual at which the constraints count as met. A contradiction can be far below ``tol``."""

_FAR = 1e3
"""An interior point this many times larger than the data suggest shows nothing."""

_ITERATIONS = 100
"""A question that these do not settle is left open."""

_LAST_RESORT = 4e9
"""Where the interior-point steps fail too, factors get at least a second or so."""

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

    def by_interior(self) -> "_NoDoubts":
        return self


def _feasibility_verdict(work: Workspace, reduction: Reduction, check: Check) -> Ending | None:
    """End a solve of constraints alone, once they hold or their multipliers prove they cannot."""
    # Interior points of an infeasible program grow, until any violation is small beside them.
    is_far = is_paired(check.evaluation) and rays.is_remote(
        check.evaluation.point, work.scales, _FAR
    )
    if check.primal.residual <= work.options.tol and not is_far:
        return _FOUND
    is_settled = not work.program.spans or is_paired(check.evaluation)
    evaluation = check.evaluation if is_settled else work.settle(check.evaluation)
    duals = rays.farkas_certificate(evaluation, work.scales, work.search())
    if duals is None:
        return None
    program, point = work.program, evaluation.point
    gradient, search = evaluation.problem.adjoint(duals)[0], replace(work.search(), previous=None)
    gradient, fixed, _ = extras.with_multipliers(program.gauge, gradient, point.atoms)
    polars = np.maximum(
        np.atleast_1d(program.gauge.polar(gradient, point.atoms, search).estimates), 0
    )
    budget = []
    if program.shares is not None:
        is_own = [
            block.size_limit * share < program.model.budget
            for block, share in zip(program.blocks, program.shares, strict=True)
        ]
        shared = (program.shares > 0) & ~np.array(is_own)
        budget = [np.array([(polars[shared] / program.shares[shared]).max(initial=0.0)])]
        polars[shared] = 0.0
    pairs = zip(fixed, polars, strict=True)
    own = [held + polar if held.size else np.array([polar]) for held, polar in pairs] + budget
    proof = reduction.invert(solution_of(work.program, point, duals, own))
    return replace(_INFEASIBLE, farkas=proof.duals)


def _ray_verdict(work: Workspace, check: Check) -> Ending | None:
    """End a solve of a recession program, once its point is a ray."""
    return _UNBOUNDED if rays.is_ray(check.evaluation.point, work.scales) else None


def _run(name: str, cost: float, work: Workspace, verdict: Verdict) -> Ending:
    if name == "interior":
        return interior(work, _NoDoubts(), verdict)
    if cost < math.inf:
        work.successors, work.pace = {"interior"}, Pace(cost, work.options.tol)
    return conditional_gradient(work, _NoDoubts(), Variation(verdict=verdict))


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The `Doubts` about one program. ``constraints`` returns its problem without the objective.

    Its searches start on the back end that is ``first``.
    """

    program: Program
    constraints: Callable[[], Reduction]
    options: Options
    started: float
    first: str = "gcg"

    def by_interior(self) -> "Diagnosis":
        return replace(self, first="interior")

    def _workspace(self, program: Program, tol: float) -> Workspace:
        options = Options("gcg", tol, _ITERATIONS, self.options.time_limit, seed=self.options.seed)
        monitor = Monitor(options, 1, self.started, lambda row: None)
        return Workspace(program, options, monitor, None)

    def _settled(self, search: Callable[[str, float], Ending]) -> Ending:
        """Search on each back end that is due, until one comes to an end.

        A search on factors is given the cost of the other kind, and gives up as a solve would.
        """
        model = self.program.model
        if not (model.is_convex and may_run("interior", model, self.options)):
            return search("gcg", math.inf)
        cost = costs.size_of(model).work
        if self.first == "gcg":
            found = search("gcg", cost)
            if not (found.successor and costs.costs_little(model)):
                return found
        found = search("interior", cost)
        return search("gcg", max(cost, _LAST_RESORT)) if found.stalled else found

    @cached_property
    def _feasibility(self) -> tuple[Ending, float]:
        """How the search for a feasible point ended, and its least residual."""
        reduction = self.constraints()
        if not reduction.model.terms:
            return _FOUND, 0.0
        program = scaled(lower(reduction.model))
        residuals: list[float] = []

        def search(name: str, cost: float) -> Ending:
            work = self._workspace(program, min(_FEASIBLE, self.options.tol))
            ending = _run(name, cost, work, partial(_feasibility_verdict, work, reduction))
            if name == "gcg" or ending is _FOUND:
                residuals.extend(record.residual for record in work.monitor.history)
            return ending

        return self._settled(search), min(residuals, default=math.inf)

    @cached_property
    def _has_ray(self) -> bool:
        def search(name: str, cost: float) -> Ending:
            recession = recession_program(Scales(self.program.majorant()), name == "interior")
            if recession is None:
                return _FOUND
            work = self._workspace(recession, rays.CANCELLED / 100)
            return _run(name, cost, work, partial(_ray_verdict, work))

        return self._settled(search) is _UNBOUNDED

    def if_resisting(self) -> Ending | None:
        ending = self._feasibility[0]
        return ending if ending.status == "infeasible" else None

    def if_running_away(self) -> Ending | None:
        if not self._has_ray:
            return None
        return self.if_resisting() or (
            _UNBOUNDED if self._feasibility[1] <= self.options.tol else _RAY_ALONE
        )
