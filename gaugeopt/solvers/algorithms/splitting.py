"""Dense splitting, for several nuclear norms of rearrangements of one variable.

Factors gain nothing there, since all norms but one need the dense matrix at every step.
"""

import math
from dataclasses import replace

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.gauges.nuclear import NuclearGauge
from gaugeopt.losses import penalty, singular
from gaugeopt.losses.norms import NuclearLoss
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense
from gaugeopt.options import Options
from gaugeopt.program.program import Point, Program
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.endings import Doubts
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.numerics.extrapolation import extrapolation
from gaugeopt.solvers.starts import Multipliers
from gaugeopt.solvers.steps.consensus import Consensus, Reading, readings
from gaugeopt.solvers.workspace import Workspace
from reductions import memory
from reductions.arrays import Array, dense

_RUN = 5
"""Steps between extrapolations."""
_FIRST_RUNS, _MOST_RUNS = (1, 2, 4), 12
"""Runs between the first changes of stiffness, and at most between checks."""
_SLOW = 0.7
"""If the most runs leave the steps above this share of their length, there may be no solution."""
_BALANCE, _MOST_CHANGE = 2.0, 10.0
"""The stiffness is this multiple of the multipliers' size over the variable's, within limits."""
_SOFT = 1e-3
"""A check is made at this share of the usual stiffness, which leaves the multipliers as given."""
_BYTES_PER_ROW = 8 * (_RUN + 8)


def splittable(program: Program, options: Options) -> list[Reading] | None:
    """Return the program's readings, if it is one for this algorithm."""
    is_plain = not (program.spans or program.remote or program.cost.ridge or program.cost.norm)
    is_open = options.algorithm in ("auto", "structured") and options.rank is None
    if not (is_plain and is_open and isinstance(program.gauge, NuclearGauge)):
        return None
    rows = math.prod(program.gauge.shape) + sum(len(term.offset) for term in program.terms)
    is_dense = any(isinstance(term.loss, NuclearLoss) for term in program.terms)
    return readings(program) if is_dense and memory.fits(_BYTES_PER_ROW * rows) else None


def splitting(work: Workspace, doubts: Doubts, parts: list[Reading]) -> Ending:
    """Check the point, and take steps until they have shrunk enough for it to pass."""
    size = work.scales.norm
    consensus = Consensus(parts, _BALANCE * work.scales.objective / len(parts) / size**2)
    x, duals = dense(work.point.atoms).ravel(), _first_duals(work)
    # From a cold start, a check would tell nothing before the stiffness is found.
    for runs in _FIRST_RUNS if work.options.max_iters != 0 and not work.point.rank else ():
        if not work.monitor.expired():
            x, duals, _ = _iterated(work, consensus, x, duals, 0.0, runs)
            _rebalance(consensus, x, duals)
    fall = 0.0
    while True:
        check = _checked(work, x, duals)
        ending = work.monitor.record(Iterate.of(check))
        if ending.stalled if ending else fall > _SLOW:
            ending = doubts.if_resisting() or doubts.if_running_away() or ending
        if ending:
            return ending
        _rebalance(consensus, x, duals)
        wanted = _SLOW * work.options.tol / max(check.error, work.options.tol)
        x, duals, fall = _iterated(work, consensus, x, duals, wanted, _MOST_RUNS)


def _first_duals(work: Workspace) -> list[Array]:
    program = work.program
    if not work.point.rank:
        lengths = *(len(term.offset) for term in program.terms), math.prod(program.gauge.shape)
        return list(map(np.zeros, lengths))
    evaluation = _evaluated(work, work.point, work.schedule.lagrangian.multipliers)
    return [*evaluation.duals, -formed(evaluation.gradient).ravel()]


def _rebalance(consensus: Consensus, x: Array, duals: list[Array]) -> None:
    ratio = _BALANCE * consensus.balanced_stiffness(x, duals) / consensus.stiffness
    consensus.stiffness *= float(np.clip(ratio, 1 / _MOST_CHANGE, _MOST_CHANGE))


def _iterated(
    work: Workspace, consensus: Consensus, x: Array, duals: list[Array], wanted: float, runs: int
) -> tuple[Array, list[Array], float]:
    """Step until the steps have shrunk to the ``wanted`` share. Also return the share reached."""
    state, changes = consensus.state(x, duals), np.empty((_RUN, consensus.length))
    first, last, leap = 0.0, math.inf, None
    for _ in range(runs):
        consensus.step(state, changes[0])
        if leap is not None and np.linalg.norm(changes[0]) > last:
            state -= leap + changes[0]
            consensus.step(state, changes[0])
        for change in changes[1:]:
            consensus.step(state, change)
        first, last = first or float(np.linalg.norm(changes[0])), float(np.linalg.norm(change))
        state += (leap := extrapolation(changes))
        if last <= wanted * first or work.monitor.expired():
            break
    return *consensus.solution(state), last / first if first else 1.0


def _evaluated(
    work: Workspace, point: Point, multipliers: Multipliers, x: Array | None = None
) -> Evaluation:
    problem = Lagrangian(work.scales, work.options.tol, multipliers, _SOFT).smooth_problem(0.0)
    rows = None if x is None else [term.rows(Dense(x), point.free) for term in problem.terms]
    evaluation = problem.evaluate(point, rows)
    return replace(evaluation, gradient=formed(evaluation.gradient))


def _checked(work: Workspace, x: Array, duals: list[Array]) -> Check:
    program, X = work.program, x.reshape(work.program.gauge.shape)
    work.point, ball = Point(singular.decomposed(X), work.point.free), 0.0
    if program.penalty.radius < math.inf:
        price = singular.spectral_norm(duals[-1].reshape(X.shape))
        ball = max(price - penalty.slope(program.penalty, work.point.size), 0.0)
    own = (y if term.nonsmooth else None for term, y in zip(program.terms, duals, strict=False))
    return work.check(_evaluated(work, work.point, Multipliers(tuple(own), (ball,)), X))
