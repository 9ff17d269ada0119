"""An interior-point method, whose iterates go to the same certifier as any others."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from gaugeopt.certificates.certifier import Check
from gaugeopt.solvers.control.endings import Doubts
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.costs import interior as costs
from gaugeopt.solvers.costs.choice import is_followed
from gaugeopt.solvers.interior.judging import Candidate, may_hide_a_ray
from gaugeopt.solvers.interior.lifting import Lifting
from gaugeopt.solvers.interior.standard import standard_form
from gaugeopt.solvers.workspace import Workspace

if TYPE_CHECKING:
    from gaugeopt.solvers.interior.stepping import Step

_STRIDE = 10
"""Until QICS's own error is within the tolerance, one step in so many is checked,
unless the user follows them."""

_STALLED = Ending(
    "user_limit", "The interior-point steps failed before reaching the tolerance.", True
)

Verdict = Callable[[Check], Ending | None]


def interior(work: Workspace, doubts: Doubts, verdict: Verdict = lambda check: None) -> Ending:
    """Step until an iterate passes. A ``verdict`` overrules other endings, as in `Variation`."""
    work.successors.discard("interior")
    first = work.point
    check, ending, saw_ray = _stepped(work, verdict)
    doubts, is_optimal = doubts.by_interior(), ending.status == "optimal"
    is_violated = costs.is_tiny(work.program.model) and check.primal.residual > work.polish.goal
    if ending.stalled or (is_optimal and is_violated):
        ending = doubts.if_resisting() or ending
    is_unproved = ending.status == "optimal" and check.bound == -math.inf
    if ending.stalled or (is_unproved and (saw_ray or may_hide_a_ray(check, work.options.tol))):
        ending = doubts.if_running_away() or ending
    if ending.stalled and "gcg" in work.successors:
        # A failed iterate has full rank and unreliable multipliers, so factors resume their own.
        work.point = first
        return Ending.handing_to("gcg", "the interior-point steps fail")
    return ending


def _stepped(work: Workspace, verdict: Verdict) -> tuple[Check, Ending, bool]:
    """Also return whether the steps past an iterate that passes turned towards a ray."""
    from gaugeopt.solvers.interior.stepping import steps

    lifting, monitor = Lifting(work.scales, work.polish.goal), work.monitor
    program, invert = standard_form(lifting.cone_program)
    iterates, best, saw_ray = steps(program), None, False

    def judged(step: "Step", settles: bool = False) -> Candidate:
        return Candidate(work, lifting.inverted(invert(step.pair)), settles)

    for count, step in enumerate(iterates):
        best = best if best and best.distance < step.distance else step
        is_last = step.is_last or monitor.expired()
        is_shown = is_followed(work.options) or (count and count % _STRIDE == 0)
        if not (step.distance <= work.options.tol or is_shown or is_last):
            continue
        check = (candidate := judged(best, True) if is_last else judged(step)).check
        if check.is_done:
            goes_on = check.bound == -math.inf or costs.costs_little(work.program.model)
            polished, saw_ray = _polished(work, iterates, step) if goes_on else (step, False)
            better = candidate if polished is step else judged(polished)
            check = (better if better.check.is_done else candidate).thinned()
        recorded = monitor.record(Iterate.of(check))
        if ending := verdict(check) or recorded:
            return check, ending, saw_ray
    return check, _STALLED, saw_ray


def _polished(work: Workspace, iterates: Iterator["Step"], best: "Step") -> tuple["Step", bool]:
    """Return the best of the steps far past the tolerance, and whether they end nearer a ray."""
    while best.error > work.polish.goal and not work.monitor.expired():
        if not (step := next(iterates, None)):
            break
        if step.ray < best.error:
            return best, True
        best = step if step.error < best.error else best
    return best, False
