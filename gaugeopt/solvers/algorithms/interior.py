"""An interior-point method, whose iterates go to the same certifier as any others."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gaugeopt.certificates.certifier import Check
from gaugeopt.certificates.gap import ZERO_SHARE
from gaugeopt.solvers.control.monitor import OUT_OF_TIME, Ending, Iterate
from gaugeopt.solvers.costs import interior as costs
from gaugeopt.solvers.costs.choice import is_followed
from gaugeopt.solvers.interior.judging import Candidate
from gaugeopt.solvers.interior.lifting import Lifting
from gaugeopt.solvers.workspace import Handover, Start, Workspace
from reductions import deadline, memory

if TYPE_CHECKING:
    from gaugeopt.conic.interior.stepping import CentralPath, Step

_STRIDE = 10
"""Until the method's own error is within the tolerance, one step in so many is checked,
unless the user follows them."""

_LATE = 1e-3
"""At this share of the tolerance, an iterate that has no bound is left to the checker."""

_STALLED = Ending(
    "user_limit", "The interior-point steps failed before reaching the tolerance.", True
)


@dataclass
class InteriorPoints:
    """Step until an iterate passes."""

    work: Workspace

    def run(self, start: Start) -> Ending | Handover:
        from gaugeopt.conic.interior.stepping import STARTS, CentralPath

        work, doubts = self.work, self.work.doubts
        work.successors.discard("interior")
        lifting = Lifting(work.scales, work.polish.goal)
        path = CentralPath(lifting.cone_program, ZERO_SHARE * work.scales.objective)
        if not (deadline.allows(path.newton.seconds) and memory.fits(path.newton.bytes)):
            if "gcg" in work.successors:
                return Handover("gcg", "an interior-point step is too large", start)
            memory.require(path.newton.bytes, "The interior-point method")
            return OUT_OF_TIME
        for size in STARTS:
            check, ending = _stepped(work, lifting, path, size)
            if ending is not _STALLED:
                break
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


def _stepped(
    work: Workspace, lifting: Lifting, path: "CentralPath", size: float
) -> tuple[Check, Ending]:
    monitor, steps, best, tol = work.monitor, path.steps(size), None, work.options.tol

    def judged(step: "Step", settles: bool = False) -> Candidate:
        step = path.polished(step)[0] if step.error <= tol else step
        return Candidate(work, lifting.inverted(path.answer(step)), settles)

    for count, step in enumerate(steps):
        best = best if best and best.distance < step.distance else step
        is_last = step.is_last or monitor.expired()
        is_shown = is_followed(work.options) or (count and count % _STRIDE == 0)
        if not (step.distance <= tol or is_shown or is_last):
            continue
        check = (candidate := judged(best, True) if is_last else judged(step)).check
        monitor.note_pass(Iterate.of(check))
        is_converged = step.error <= work.polish.goal or (
            step.is_last and best.error <= _LATE * tol
        )
        if is_converged and not check.is_done and check.error <= tol:
            check = work.certifier.proposed(check)
        elif check.is_done:
            goes_on = not check.is_bounded or costs.costs_little(work.program.model)
            polished = _polished(work, steps, step) if goes_on else step
            if polished is not step:
                work.certifier.forget()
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
