"""Generalised conditional gradient with local search, inside an augmented Lagrangian.

After Zhang, Yu and Schuurmans, "Accelerated Training for Matrix-norm Regularization: A Boosting
Approach", and Yu, Zhang and Schuurmans, "Generalized Conditional Gradient for Sparse Estimation".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.protocols import Atoms
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.endings import Doubts, Endings
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.numerics.lbfgs import Stop
from gaugeopt.solvers.steps.atoms import add_atoms, drop_dead_atoms, without_faint_atoms
from gaugeopt.solvers.steps.edge import EdgeChart
from gaugeopt.solvers.steps.local import local_search, past_rounding
from gaugeopt.solvers.steps.spectral import spectral_step
from gaugeopt.solvers.workspace import Workspace

_SWEEPS_PER_STEP = 10
"""So many sweeps cost as much as one quasi-Newton step."""
_FEW_STEPS = 5
"""Newton's method gives up within this many steps when only rounding is left."""


def _improve(work: Workspace, evaluation: Evaluation, point: Point) -> tuple[Point, int]:
    effort = work.schedule.effort
    stop = Stop(effort.reduction, effort.iterations, lambda x: work.monitor.expired())
    chart = None if effort.is_rough else EdgeChart.of(evaluation, point, work.candidates)
    return local_search(evaluation, point, work.scales, stop, work.rng, chart, work.choice)


@dataclass(frozen=True)
class Variation:
    """What a caller may change in the loop.

    Attributes
    ----------
    improve : callable
        The local search from a point, near an evaluation. It also returns its step count.
    most_new_atoms : float
    verdict : callable
        Returns an ending that overrules any other, as in a search for a certificate.
    """

    improve: Callable[[Workspace, Evaluation, Point], tuple[Point, int]] = _improve
    most_new_atoms: float = math.inf
    verdict: Callable[[Check], Ending | None] = lambda check: None


_PLAIN = Variation()


def conditional_gradient(work: Workspace, doubts: Doubts, variation: Variation = _PLAIN) -> Ending:
    """Check the point, add the atoms that beat the price, improve them all, and repeat."""
    endings = Endings(work, doubts)
    outcome: Ending | int = 0
    while not isinstance(outcome, Ending):
        outcome = _iterate(work, endings, variation, outcome)
    return outcome


def _iterate(work: Workspace, endings: Endings, variation: Variation, steps: int) -> Ending | int:
    """Return the ending, or else the steps of this local search, given those of the last.

    Its arrays are freed on return, so the next iteration can have their memory.
    """
    schedule = work.schedule
    evaluation = schedule.problem.evaluate(work.point)
    evaluation = evaluation if work.monitor.expired() else drop_dead_atoms(evaluation)
    check = work.check(evaluation)
    iterate = replace(Iterate.of(check).lightened(work.program), error=schedule.error(check))
    recorded = work.monitor.record(iterate, _goes_on_polishing(work, check))
    if ending := endings.at(check, variation.verdict(check) or recorded):
        return _rescued(work, check, ending)
    if ending := _handed_over(work, check):
        return ending
    if work.choice.is_newton and not work.choice.sparse and steps <= _FEW_STEPS:
        _bound_past_rounding(work, check)
    work.choice.watch(check.error, work.options.tol)
    chosen = schedule.advance(check, steps, work.choice.is_newton)
    if work.mixing:
        work.mixing.watch(check.error)
    if work.mixing and not work.choice.newton_chart(check.evaluation.point):
        work.point, steps = _swept(work, check)
        return steps
    evaluation = schedule.problem.updated(check.evaluation)
    point, is_exact = _grow(work, check.evaluation, evaluation, chosen, variation)
    work.point, steps = (point, steps) if is_exact else variation.improve(work, evaluation, point)
    return steps


def _swept(work: Workspace, check: Check) -> tuple[Point, int]:
    """Improve a point under a fixed diagonal, where spare columns stand in for new atoms."""
    assert work.mixing
    is_near, expired = work.is_warm, work.monitor.expired
    point, sweeps = work.mixing.improved(check.evaluation.point, is_near, work.rng, expired)
    work.choice.record(steps := sweeps // _SWEEPS_PER_STEP, point)
    return point, steps


def _rescued(work: Workspace, check: Check, ending: Ending) -> Ending:
    """Give a stalled solve its best bound, and pass it on if there is time for that."""
    if ending.stalled and work.program.is_smooth and (best := work.monitor.best):
        bound = work.certifier.reachable_bound(check)
        # One above the value shows only rounding, and the monitor does not report it.
        work.monitor.tighten(bound if bound <= best.value else -math.inf, work.certifier.witness)
    is_open = ending.stalled and "interior" in work.successors
    if is_open and work.pace.is_affordable(work.monitor.seconds_left):
        return work.hand_over("interior", "the factors have stalled", check)
    return ending


def _handed_over(work: Workspace, check: Check) -> Ending | None:
    """Pass the point on, if another back end should do better from here."""
    if check.is_done:
        return None
    if "interior" in work.successors:
        standing = work.choice.work, check.error, work.monitor.seconds_left
        if reason := work.pace.reason_to_leave(*standing):
            return work.hand_over("interior", reason, check)
    if "spectral" not in work.successors:
        return None
    reason = work.density.reason_to_leave_factors(check, work.schedule.is_growing)
    return work.hand_over("spectral", reason, check) if reason else None


def _grow(
    work: Workspace,
    checked: Evaluation,
    evaluation: Evaluation,
    chosen: Atoms,
    variation: Variation,
) -> tuple[Point, bool]:
    """Return the next atoms' point, and whether it needs no local search.

    ``checked`` is the point under the last smooth problem, and ``evaluation`` under the next.
    """
    schedule, most = work.schedule, variation.most_new_atoms
    if work.program.is_smooth and schedule.continuation.is_on and not len(chosen.s):
        # The next stage of continuation brings back any that are needed.
        return without_faint_atoms(checked), False
    if len(chosen.s) > most:
        chosen = work.program.gauge.reweighted(chosen, 1.0 * (np.arange(len(chosen.s)) < most))
    is_unlimited = schedule.is_growing and min(schedule.growth.max_rank, most) == math.inf
    dense = spectral_step(evaluation) if is_unlimited else None
    return dense or (add_atoms(evaluation, chosen, work.scales), False)


def _goes_on_polishing(work: Workspace, check: Check) -> bool:
    """Decide whether a point that passes gets another iteration, and set that up."""
    unproved = max(check.primal.residual, 0.0 if check.is_bounded_away else check.gap)
    is_cheap = check.is_done and check.polar and work.choice.costs_little
    if not (is_cheap and work.polish.goes_on(unproved)):
        return False
    work.choice.insist()
    work.schedule.lagrangian.tol = work.polish.goal
    return True


def _bound_past_rounding(work: Workspace, check: Check) -> None:
    """Look for a better gradient, where Newton's method has stopped short of the price."""
    evaluation = check.evaluation
    is_off = check.polar and check.polar.inside > (1 + work.options.tol) * evaluation.price > 0
    if is_off and not work.schedule.continuation.is_on:
        chart = work.choice.newton_chart(evaluation.point)
        if chart and len(chart.start) + len(evaluation.point.free):
            corrected = past_rounding(evaluation, chart, work.scales)
            work.certifier.offer(corrected, check, work.search())
