"""Proximal steps on dense matrices, for solutions of high rank."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges import extras
from gaugeopt.program.program import Point
from gaugeopt.program.scales import REMOTE, is_remote
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.control.monitor import DONE, OUT_OF_TIME, RUNAWAY, Ending, Iterate
from gaugeopt.solvers.control.rounds import Rounds
from gaugeopt.solvers.costs import spectral as costs
from gaugeopt.solvers.spectral.boxes import BoxAscent
from gaugeopt.solvers.spectral.dual import DualAscent
from gaugeopt.solvers.spectral.judging import checked
from gaugeopt.solvers.spectral.layout import Layout
from gaugeopt.solvers.spectral.splitting import Splitting
from gaugeopt.solvers.workspace import Handover, Start, Workspace
from reductions.arrays import Array


@dataclass
class DenseSteps:
    """Take a round of steps, check the point, and repeat."""

    work: Workspace

    def run(self, start: Start) -> Ending | Handover:
        work = self.work
        monitor, rounds = work.monitor, Rounds(work.options.tol)
        lagrangian = Lagrangian(work.scales, work.options.tol, start.multipliers)
        is_cold = not (monitor.best or work.is_warm)
        at = lagrangian.smooth_problem(0.0).evaluate(start.point)
        if not monitor.best and (ending := _ending(work, rounds, _first_check(work, at))):
            return ending
        layout = Layout(work.scales, start.point)
        given = lagrangian.multipliers.terms
        duals = (
            [np.zeros(p.map.rows) for p in layout.pieces] if is_cold else _duals(at, given, layout)
        )
        del at  # It is as large as the data.
        on_dual = DualAscent.of(layout, duals) or BoxAscent.of(layout, duals, monitor.expired)
        method = on_dual or Splitting(layout, duals, monitor.expired)
        while True:
            try:
                method.advance(rounds, lambda: rounds.is_late(monitor.seconds_left))
            except KeyboardInterrupt:
                if method.error == math.inf:
                    raise
                monitor.interrupt()
            check = checked(work, method.pair())
            rounds.note(method.error, check)
            ending = _ending(work, rounds, check)
            if found := _handed_back(work, rounds, check, ending) or ending:
                return found
            is_spent = isinstance(method, BoxAscent) and method.is_spent
            if (rounds.is_slow or is_spent) and not isinstance(method, Splitting):
                method = method.as_splitting(monitor.expired)
                rounds.restart()


def _first_check(work: Workspace, evaluation: Evaluation) -> Check:
    """Judge the start. One of high rank is an earlier solution, which may pass as it is."""
    search = replace(work.search(), is_dense=costs.has_high_rank(evaluation.point.atoms))
    # Settling a function of the spectrum from zero would cost as much as the whole solve.
    is_cheap = work.is_warm or not costs.has_spectral_function(work.program.model)
    eager = work.monitor.wants_bounds and is_cheap
    return work.certifier.check(evaluation, search, work.settle, eager)


def _duals(at: Evaluation, multipliers: Sequence[Array | None], layout: Layout) -> list[Array]:
    """Return a multiplier for each piece, from the point that the solve was given."""
    # Continuation leaves a gradient that is as large as its own higher price.
    pull = float(at.alignment @ at.point.atoms.s)
    share = at.price * at.point.size / pull if pull > at.price * at.point.size > 0 else 1.0
    pairs = zip(at.duals, multipliers, strict=True)
    given = [gradient if own is None else own for gradient, own in pairs]
    given += [at.gauge_duals[j] for j in layout.held]
    given += [p.loss.stiffness * p.rows(layout.start) for p in layout.pieces[len(given) :]]
    return [share * y for y in given]


def _ending(work: Workspace, rounds: Rounds, check: Check) -> Ending | None:
    """Record a check, and look into a solve that may have no solution."""
    doubts, polish, residual = work.doubts, work.polish, check.primal.residual
    unproved = max(residual, 0.0 if check.is_bounded_away else check.gap)
    goes_on = check.is_done and costs.costs_little(work.program.model) and polish.goes_on(unproved)
    ending = work.monitor.record(Iterate.of(check), goes_on)
    if goes_on:
        rounds.aim(polish.goal / unproved)
    if not ending and is_remote(check.evaluation.point, work.scales, REMOTE**3):
        ending = RUNAWAY
    if rounds.was_late and (check.is_done or not ending):
        return DONE if check.is_done else OUT_OF_TIME
    is_stuck = ending.stalled if ending else rounds.is_slow and not check.is_done
    if (is_stuck or polish.is_spent) and residual > polish.goal:
        ending = doubts.if_resisting() or ending
    return (doubts.if_running_away() if is_stuck else None) or ending


def _handed_back(
    work: Workspace, rounds: Rounds, check: Check, ending: Ending | None
) -> Handover | None:
    """Pass the point to the factors, if they should do better from here."""
    if "gcg" not in work.successors or check.is_done or (ending and not ending.stalled):
        return None
    is_stalled = bool(ending) or rounds.is_hopeless
    reason = work.density.reason_to_leave_dense(check, is_stalled)
    if not reason:
        return None
    # The factors' proofs need atoms that are orthogonal to the last digit.
    (atoms, free), multipliers = work.start_at(check)
    point = Point(extras.normalised(work.program.gauge, atoms), free)
    return Handover("gcg", reason, Start(point, multipliers))
