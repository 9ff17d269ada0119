"""Majorisation-minimisation in the matrix: a concave loss as a sequence of weighted l1 losses.

Each surrogate is a convex program, so this works with every map, gauge and constraint.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

from gaugeopt.program.program import Program
from gaugeopt.solvers.algorithms.mm import STATIONARY
from gaugeopt.solvers.control.monitor import Ending, Iterate, Monitor
from gaugeopt.solvers.starts import WarmStart

_FIRST_TOLERANCE = 1e-2

SolveConvex = Callable[[Program, float, WarmStart | None], tuple[Ending, Iterate]]


def minimise_by_reweighting(
    program: Program,
    tol: float,
    monitor: Monitor,
    start: WarmStart | None,
    solve_convex: SolveConvex,
) -> Ending:
    """Solve surrogates to ever tighter tolerances, until one no longer lowers the objective."""
    convex, last, settled = program.majorant(), math.inf, False
    for k in itertools.count():
        share = max(tol, _FIRST_TOLERANCE / (k + 1) ** 2) if not settled else tol
        ending, found = solve_convex(convex, share, start)
        if ending.status in ("infeasible", "unbounded"):
            return ending
        start, rows = found.warm_start(convex), program.rows_at(found.point)
        losses = zip(program.terms, convex.terms, rows, strict=True)
        value = found.value + sum(own.loss.value(r) - held.loss.value(r) for own, held, r in losses)
        change = (last - value) / (max(abs(value), abs(found.value) * tol) or 1.0)
        iterate = replace(
            found,
            value=value,
            bound=-math.inf,
            gap=math.inf,
            error=abs(change),
            is_done=False,
            witness=None,
        )
        if stop := monitor.record(iterate):
            return stop
        if share == tol and change <= tol:
            return ending if ending.stalled else STATIONARY
        convex, last, settled = program.majorant(rows), value, settled or change <= share
    raise AssertionError("The monitor ends every solve.")
