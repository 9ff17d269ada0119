"""Running a plan, and handing over to the next solver when one falls short."""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.auditing import audited
from gaugeopt.dispatch.cones.compiling import Source
from gaugeopt.dispatch.cones.fidelity import as_written
from gaugeopt.dispatch.cones.passing import pass_on
from gaugeopt.dispatch.cones.route import ConeRoute
from gaugeopt.dispatch.log import Log
from gaugeopt.dispatch.outcome import Outcome, better, without_point
from gaugeopt.dispatch.planning import (
    Plan,
    conic_obstacle,
    is_small,
    lacks_conic_form,
    recognise,
)
from gaugeopt.options import Options
from gaugeopt.solvers.costs.choice import account
from gaugeopt.solvers.requirements import algorithm_obstacle
from reductions import deadline, memory
from reductions.arrays import dense
from reductions.atoms.multiview import multiview_norm
from reductions.connectivity import disconnection
from reductions.describing import describe
from reductions.inspection import Footprint, is_discrete, multiview_atoms
from reductions.lowrank import factorise
from reductions.reduction import Reduction
from reductions.views import ViewAtoms
from reductions.writeback import holding

_FIRST_ITERATIONS, _FIRST_TIME_SHARE = 2_500, 0.3
"""SCS's first turn. What it has not solved by then is likely to go faster on another solver."""
_INSTANT_ORDER, _QUICK_ORDER, _MAX_CLARABEL_ORDER = 20, 45, 130
"""Clarabel's work grows as the sixth power of a PSD block's order. At these it takes less than
loading the kernels, then seconds, then minutes."""
_TINY_COEFFICIENTS, _TINY_SECONDS = 300, 1.0
"""After Clarabel has failed on so small a problem, the structured route gets this long."""
_LAST_SECONDS = 0.3
"""On a small problem that Clarabel could not settle, SCS seldom gains after this."""
_CLARABEL_BYTES = 16.0
"""Clarabel's memory for a PSD block, over the fourth power of the order."""
_MAX_RESCUE_ORDER = 600
"""SCS takes over from a stalled solve up to this order, where it needs minutes at most."""
_VIEW_CUTOFF = 0.1
"""A cone solver's atoms of the multiview norm are noise below this share of the tolerance."""


def run(problem: Any, plan: Plan, options: Options, state: Any, started: float) -> Outcome:
    """Solve along a plan, starting from ``state`` if it suits the route. Nothing is written."""
    log = Log(options.verbose)
    if plan.route == "refused":
        assert plan.obstacle
        raise plan.obstacle
    if plan.route == "expired":
        return without_point("user_limit", 1, "none", "The time limit passed during recognition.")
    log.say(f"gaugeopt: {plan.route} route, because {plan.reason}.")
    if plan.obstacle:
        log.say(plan.obstacle)
    attempts = _structured_first if plan.route == "structured" else _cones_first
    outcomes: list[Outcome] = []
    with deadline.waits_until(started + (options.time_limit or math.inf)):
        for answer in attempts(problem, plan, options, state, started):
            # An answer that has stalled, or that fails the audit, brings on the next solver.
            outcomes.append(outcome := audited(problem, answer, options))
            if not outcome.stalled:
                break
            log.say(f"gaugeopt: {outcome.result.algorithm} fell short.")
    outcome = _chosen(outcomes)
    if outcome.result.algorithm in ("scs", "clarabel") and outcome.result.evidence != "solver":
        outcome = as_written(problem, plan.size, outcome, options.tol)
    if outcome.result.status == "unbounded" and outcome.result.algorithm in ("scs", "clarabel"):
        return _with_cause(problem, plan, outcome, options, started)
    return _with_views(problem, plan.size, outcome, options.tol)


def _structured_first(
    problem: Any, plan: Plan, options: Options, state: Any, started: float
) -> Iterator[Outcome]:
    assert plan.reduction
    yield run_structured(plan.reduction, options, state, started)
    can_rescue = plan.size.order <= _MAX_RESCUE_ORDER and conic_obstacle(plan.size) is None
    is_conic = not (lacks_conic_form(problem, plan.size) or options.restricts_factors)
    if options.algorithm == "auto" and can_rescue and is_conic:
        yield from _cones_first(problem, plan, options, None, started)


def _cones_first(
    problem: Any, plan: Plan, options: Options, state: Any, started: float
) -> Iterator[Outcome]:
    """Yield the outcome of each solver in turn, for as long as the caller asks for another."""
    source, size = Source.of(problem, plan.size, options), plan.size
    if options.mode or not problem.variables() or is_discrete(problem):
        yield pass_on(source, options, started)
        return
    if options.solver not in (None, cp.SCS, cp.CLARABEL):
        yield _by_named_solver(source, options, started)
    try:
        route = ConeRoute(source, options, state, started)
    except cp.SolverError:
        yield pass_on(source, options, started)
        return
    except (TypeError, AssertionError):
        # CVXPY's own complex reduction fails on some models that ours takes.
        is_open = size.is_complex and options.algorithm == "auto" and plan.route != "structured"
        if not (is_open and (found := _recognised(problem, options, started))):
            raise
        yield run_structured(found, options, None, started)
        return
    if options.algorithm == "scs":
        yield route.solve(cp.CLARABEL if options.solver == cp.CLARABEL else cp.SCS)
        return
    asks_clarabel = options.solver != cp.CLARABEL and _suits_clarabel(size)
    may_recognise = plan.route != "structured" and not plan.obstacle
    if options.solver == cp.CLARABEL:
        yield route.solve(cp.CLARABEL)
    elif (asks_clarabel or may_recognise) and (
        options.solver or options.settings or not route.is_uneven
    ):
        yield route.solve(cp.SCS, _FIRST_ITERATIONS, _FIRST_TIME_SHARE)
    is_instant = size.joint_order <= _INSTANT_ORDER
    if asks_clarabel and is_instant:
        yield route.solve(cp.CLARABEL)
    if may_recognise and (reduction := plan.reduction or _recognised(problem, options, started)):
        is_tiny = asks_clarabel and is_instant and size.coefficients <= _TINY_COEFFICIENTS
        yield (_briefly if is_tiny else run_structured)(reduction, options, None, started)
    if asks_clarabel and size.order > _QUICK_ORDER:
        yield route.solve(cp.SCS, _FIRST_ITERATIONS * (size.order / _QUICK_ORDER) ** 3)
    if asks_clarabel and not is_instant:
        yield route.solve(cp.CLARABEL)
    is_brief = asks_clarabel and is_small(size) and not (options.solver or options.max_iters)
    yield route.solve(cp.SCS, seconds=_LAST_SECONDS if is_brief else math.inf)


def _by_named_solver(source: Source, options: Options, started: float) -> Outcome:
    """Run a solver that cannot be rechecked. On a small problem, one that can has to agree."""
    outcome = pass_on(source, options, started)
    if not outcome.is_settled or not is_small(source.size):
        return outcome
    theirs, quiet = outcome.result, replace(options, verbose=False, max_iters=None)
    second = ConeRoute(source, quiet, None, started).solve(
        cp.CLARABEL if source.size.order <= _QUICK_ORDER else cp.SCS
    )
    ours = second.result
    # The square of the tolerance lets two optima of zero agree.
    is_close = math.isclose(ours.value, theirs.value, rel_tol=options.tol, abs_tol=options.tol**2)
    if not second.is_settled or (ours.status == theirs.status and is_close):
        return outcome
    message = f"{theirs.algorithm}'s answer was not confirmed. {ours.message}"
    return replace(second, result=replace(ours, message=message))


def _suits_clarabel(size: Footprint) -> bool:
    needed = size.bytes + _CLARABEL_BYTES * sum(float(order) ** 4 for order in size.orders)
    return size.order <= _MAX_CLARABEL_ORDER and memory.fits(needed)


def _recognised(problem: Any, options: Options, started: float) -> Reduction | None:
    try:
        with deadline.until(started + (options.time_limit or math.inf)):
            found = recognise(problem)
    except deadline.OutOfTime:
        return None
    is_usable = isinstance(found, Reduction) and not algorithm_obstacle(found.model, options)
    return found if isinstance(found, Reduction) and is_usable else None


def run_structured(reduction: Reduction, options: Options, state: Any, started: float) -> Outcome:
    """Solve a recognised problem. The kernels are loaded here, on first use."""
    log = Log(options.verbose)
    if options.verbose:
        log.say(describe(reduction.model))
        log.say(account(reduction.model, options))
    from gaugeopt.dispatch.structured import solve_structured

    return solve_structured(reduction, options, state, started)


def _briefly(reduction: Reduction, options: Options, state: Any, started: float) -> Outcome:
    """Give the structured route a short turn, after which it has stalled."""
    seconds = time.perf_counter() - started + _TINY_SECONDS
    if seconds >= (options.time_limit or math.inf):
        return run_structured(reduction, options, state, started)
    outcome = run_structured(reduction, replace(options, time_limit=seconds), state, started)
    if outcome.is_settled or time.perf_counter() < started + seconds:
        return outcome
    result = replace(outcome.result, message="The solve stalled before reaching the tolerance.")
    return replace(outcome, result=result, stalled=not outcome.interrupted)


def _chosen(outcomes: list[Outcome]) -> Outcome:
    """Return the best of the solvers' outcomes, with the reason that the last one ended."""
    best, last = outcomes[0], outcomes[-1]
    for outcome in outcomes[1:]:
        best = better(best, outcome)
    result, first = best.result, outcomes[0].result.algorithm
    if best is not last and last.result.status == "user_limit" and not last.stalled:
        value = result.value if result._values else math.nan
        result = replace(result, status="user_limit", value=value, message=last.result.message)
    elif result.algorithm != first:
        result = replace(result, message=f"{first} fell short. {result.message}")
    return replace(best, result=result, interrupted=last.interrupted)


def _with_cause(
    problem: Any, plan: Plan, outcome: Outcome, options: Options, started: float
) -> Outcome:
    """Name a disconnected graph that is behind a cone solver's claim of unboundedness."""
    if not plan.size.declared_order or plan.obstacle or options.algorithm != "auto":
        return outcome
    reduction = plan.reduction or _recognised(problem, options, started)
    if not reduction or not (cause := disconnection(reduction.model)):
        return outcome
    warnings.warn(f"The problem is unbounded. {cause}", stacklevel=2)
    message = f"{cause} {outcome.result.message}"
    return replace(outcome, result=replace(outcome.result, message=message))


def _with_views(problem: Any, size: Footprint, outcome: Outcome, tol: float) -> Outcome:
    """Add the dictionaries of the multiview norm to a cone solver's answer."""
    result = outcome.result
    if multiview_norm not in size.kinds or result.history or not result._values:
        return outcome
    if len(atoms := multiview_atoms(problem)) != 1:
        return outcome
    with holding(problem, result._values):
        matrix = factorise(dense(atoms[0].args[0].value), tol * _VIEW_CUTOFF)
    found = atoms[0].views.balanced(matrix.U * matrix.s, matrix.V)
    views = ViewAtoms(found.U, found.s, found.V, atoms[0].views)
    return replace(outcome, result=replace(result, _views=views))
