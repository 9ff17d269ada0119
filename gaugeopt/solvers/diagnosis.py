"""Finding out whether a solve that is in trouble has a solution at all.

The objective only disturbs the multipliers that prove infeasibility, and the constants only disturb
a ray. So each question gets a program of its own, which is solved once, when it is first asked.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from gaugeopt.certificates.certifier import Check
from gaugeopt.checker import rays
from gaugeopt.checker.claims import Unreadable
from gaugeopt.checker.written import Written
from gaugeopt.options import Options
from gaugeopt.program.lowering import lower
from gaugeopt.program.pairing import is_paired
from gaugeopt.program.program import Program
from gaugeopt.program.recession import recession_program
from gaugeopt.program.scales import Scales, is_remote
from gaugeopt.program.scaling import scaled
from gaugeopt.solvers.algorithms.gcg import ConditionalGradient
from gaugeopt.solvers.algorithms.interior import InteriorPoints
from gaugeopt.solvers.control.allowance import NEEDED, SEARCHING, Allowance
from gaugeopt.solvers.control.monitor import Ending, Monitor
from gaugeopt.solvers.control.pace import Pace
from gaugeopt.solvers.costs import interior as costs
from gaugeopt.solvers.costs.choice import may_run
from gaugeopt.solvers.evidence import evidence_of, far_along, idle_solution, separating
from gaugeopt.solvers.workspace import Handover, Workspace
from reductions.errors import UnsupportedProblem
from reductions.reduction import Reduction

_FEASIBLE = 1e-8
"""The residual at which the constraints count as met. A contradiction can be far below ``tol``."""

_FAR = 1e3
"""An interior point this many times larger than the data suggest shows nothing."""

_NEARLY, _RAY_TOLERANCE = 1e-4, 1e-11
"""The residual from which a point is put to the checker, and that at which there is no ray."""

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
_OPEN = Ending("user_limit", "The checker cannot evaluate this model.")
_TOO_SLOW = Ending("user_limit", "Interior points would be faster.")
_FOUND = Ending("optimal", "The search found what it was for.")


class _NoDoubts:
    def if_resisting(self) -> None:
        return None

    def if_running_away(self) -> None:
        return None

    def by_interior(self) -> "_NoDoubts":
        return self


def _feasibility_verdict(
    work: Workspace, allowance: Allowance, reduction: Reduction, check: Check
) -> Ending | None:
    """End a solve of constraints alone, once they hold or their multipliers prove they cannot."""
    written, evaluation = Written.of(reduction.relaxed), check.evaluation
    # Interior points of an infeasible program grow, until any violation is small beside them.
    is_far = is_paired(evaluation) and is_remote(evaluation.point, work.scales, _FAR)
    if check.primal.residual <= work.options.tol and not is_far:
        return _FOUND
    is_settled = not work.program.spans or is_paired(evaluation)
    evaluation = evaluation if is_settled else work.settle(evaluation)
    if not (found := separating(evaluation, work.scales, work.search())):
        return None
    evidence, solution = evidence_of(reduction, written, *found)
    if (duals := rays.farkas_certificate(written, evidence, allowance(SEARCHING))) is None:
        return None
    proof = reduction.answer(replace(solution, duals={**solution.duals, **duals}))
    return replace(_INFEASIBLE, farkas=proof.duals)


def _ray_verdict(
    work: Workspace, allowance: Allowance, program: Program, reduction: Reduction, check: Check
) -> Ending | None:
    """End a solve of a program's recession program, once its point is a ray."""
    if not (check.primal.value < 0 and check.primal.residual <= _NEARLY):
        return None
    values = reduction.restored(far_along(program, work.program, check.evaluation.point)).values
    return (
        _UNBOUNDED
        if rays.is_ray(Written.of(reduction.written), values, allowance(SEARCHING))
        else None
    )


def _run(
    name: str, cost: float, work: Workspace, verdict: Callable[[Check], Ending | None]
) -> Ending:
    work.verdict = verdict
    if name == "gcg" and cost < math.inf:
        work.successors, work.pace = {"interior"}, Pace(cost, work.options.tol)
    try:
        found = (ConditionalGradient if name == "gcg" else InteriorPoints)(work).run(
            work.first_start()
        )
    except (Unreadable, UnsupportedProblem):
        return _OPEN
    return _TOO_SLOW if isinstance(found, Handover) else found


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The `Doubts` about one program. ``reduction`` is the one that it comes from.

    Its searches start on the back end that is ``first``.
    """

    program: Program
    reduction: Reduction
    options: Options
    started: float
    first: str = "gcg"

    def by_interior(self) -> "Diagnosis":
        return replace(self, first="interior")

    @cached_property
    def _allowance(self) -> Allowance:
        return Allowance(self.started, self.options.time_limit)

    def _workspace(self, program: Program, tol: float) -> Workspace:
        options = Options("gcg", tol, _ITERATIONS, self.options.time_limit, seed=self.options.seed)
        monitor = Monitor(options, 1, self.started, lambda row: None)
        return Workspace(program, options, monitor, _NoDoubts())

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
            if not (found is _TOO_SLOW and costs.costs_little(model)):
                return found
        found = search("interior", cost)
        return search("gcg", max(cost, _LAST_RESORT)) if found.stalled else found

    @cached_property
    def _feasibility(self) -> tuple[Ending, Callable[[], bool]]:
        """How the search for a feasible point ended, and a test of the last point that it found."""
        reduction = self.reduction.constraints_only
        if not reduction.model.terms:
            return _FOUND, lambda: True
        program, monitors = scaled(lower(reduction.model)), []

        def search(name: str, cost: float) -> Ending:
            work = self._workspace(program, min(_FEASIBLE, self.options.tol))
            monitors.append(work.monitor)
            return _run(
                name, cost, work, partial(_feasibility_verdict, work, self._allowance, reduction)
            )

        def is_feasible() -> bool:
            for monitor in (own for own in reversed(monitors) if own.best):
                assert monitor.best
                point = replace(idle_solution(program, monitor.best.point), reads_duals=False)
                values = reduction.restored(point).values
                if rays.is_feasible(Written.of(reduction.written), values, self._allowance(NEEDED)):
                    return True
            return False

        return self._settled(search), is_feasible

    @cached_property
    def _has_ray(self) -> bool:
        def search(name: str, cost: float) -> Ending:
            recession = recession_program(Scales(self.program.majorant()), name == "interior")
            if recession is None:
                return _FOUND
            work = self._workspace(recession, _RAY_TOLERANCE)
            return _run(
                name,
                cost,
                work,
                partial(_ray_verdict, work, self._allowance, self.program, self.reduction),
            )

        return self._settled(search) is _UNBOUNDED

    def if_resisting(self) -> Ending | None:
        ending = self._feasibility[0]
        return ending if ending.status == "infeasible" else None

    def if_running_away(self) -> Ending | None:
        if not self._has_ray:
            return None
        try:
            return self.if_resisting() or (_UNBOUNDED if self._feasibility[1]() else _RAY_ALONE)
        except (Unreadable, UnsupportedProblem):
            return _RAY_ALONE
