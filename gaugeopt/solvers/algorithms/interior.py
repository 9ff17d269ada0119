"""An interior-point method, whose iterates go to the same certifier as any others."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gaugeopt.certificates.certifier import Check
from gaugeopt.solvers.control.monitor import OUT_OF_TIME, Ending, Iterate
from gaugeopt.solvers.costs import interior as costs
from gaugeopt.solvers.costs.choice import is_followed
from gaugeopt.solvers.interior.judging import Candidate
from gaugeopt.solvers.interior.lifting import Lifting
from gaugeopt.solvers.interior.standard import Rewritten, has_smaller_dual, standard_form
from gaugeopt.solvers.workspace import Handover, Start, Workspace
from reductions.deadline import OutOfTime
from reductions.errors import UnsupportedProblem
from reductions.rewriting.matrices import order_of

if TYPE_CHECKING:
    from gaugeopt.solvers.interior.stepping import Step

_STRIDE = 10
"""Until QICS's own error is within the tolerance, one step in so many is checked,
unless the user follows them."""

_MARGIN = 0.05
"""The share of the tolerance given up to make the multipliers strictly feasible."""

_LATE = 1e-3
"""At this share of the tolerance, an iterate that has no bound will not get one without that."""

_STALLED = Ending(
    "user_limit", "The interior-point steps failed before reaching the tolerance.", True
)


@dataclass
class InteriorPoints:
    """Step until an iterate passes."""

    work: Workspace

    def run(self, start: Start) -> Ending | Handover:
        work, doubts = self.work, self.work.doubts
        work.successors.discard("interior")
        lifting = Lifting(work.scales, work.polish.goal)
        try:
            standard = standard_form(lifting.cone_program)
        except (UnsupportedProblem, OutOfTime) as obstacle:
            if "gcg" in work.successors:
                return Handover("gcg", "the interior-point set-up is too large", start)
            if isinstance(obstacle, OutOfTime):
                return OUT_OF_TIME
            raise
        check, ending = _stepped(work, lifting, standard)
        doubts, is_optimal = doubts.by_interior(), ending.status == "optimal"
        is_violated = costs.is_tiny(work.program.model) and check.primal.residual > work.polish.goal
        if ending.stalled or (is_optimal and is_violated):
            ending = doubts.if_resisting() or ending
        if ending.stalled:
            ending = doubts.if_running_away() or ending
        if ending.stalled and "gcg" in work.successors:
            # A failed iterate has full rank and poor multipliers, so factors resume their own.
            return Handover("gcg", "the interior-point steps fail", start)
        return ending


def _stepped(work: Workspace, lifting: Lifting, standard: Rewritten) -> tuple[Check, Ending]:
    from gaugeopt.solvers.interior.stepping import Steps

    monitor, (program, invert) = work.monitor, standard
    steps, best, has_margin = Steps(program), None, False
    has_stacks = any(0 < order_of(t) ** 2 < t.argument.size for t in work.program.model.terms)

    def judged(step: "Step", settles: bool = False) -> Candidate:
        return Candidate(work, lifting.inverted(invert(step.pair)), settles)

    for count, step in enumerate(steps.iterates):
        best = best if best and best.distance < step.distance else step
        is_last = step.is_last or monitor.expired()
        is_shown = is_followed(work.options) or (count and count % _STRIDE == 0)
        if not (step.distance <= work.options.tol or is_shown or is_last):
            continue
        check = (candidate := judged(best, True) if is_last else judged(step)).check
        monitor.note_pass(Iterate.of(check))
        is_due = check.is_done or step.error <= _LATE * work.options.tol
        if needs_margin := is_due and not has_margin and (has_stacks or not check.is_bounded):
            is_primal, has_margin = has_smaller_dual(lifting.cone_program), True
            best = step = steps.keep_inside(step, _MARGIN * work.options.tol, is_primal)
            work.certifier.forget()
        is_converged = has_margin and (step.error <= work.polish.goal or step.is_last)
        if is_converged and not check.is_done and check.error <= work.options.tol:
            check = work.certifier.proposed(check)
        elif check.is_done:
            goes_on = needs_margin or costs.costs_little(work.program.model)
            polished = _polished(work, steps.iterates, step) if goes_on else step
            better = candidate if polished is step else judged(polished)
            monitor.note_pass(Iterate.of(better.check))
            check = (better if better.check.is_done else candidate).thinned()
        recorded = monitor.record(Iterate.of(check))
        if ending := work.verdict(check) or recorded:
            return check, ending
    return check, _STALLED


def _polished(work: Workspace, iterates: Iterator["Step"], best: "Step") -> "Step":
    """Return the best of the steps far past the tolerance."""
    while best.error > work.polish.goal and not work.monitor.expired():
        if not (step := next(iterates, None)) or step.ray < best.error:
            break
        best = step if step.error < best.error else best
    return best
